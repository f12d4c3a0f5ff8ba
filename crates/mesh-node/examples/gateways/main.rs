//! Four uses of a gateway, on real nodes: `cargo run --example gateways -- saas|market|edge|partners`.
//!
//! Each asserts what crosses and what does not, and runs as a test too.

mod cases;

#[tokio::main]
async fn main() -> cases::Result {
    match std::env::args().nth(1).as_deref() {
        Some("saas") => cases::saas::run().await,
        Some("market") => cases::market::run().await,
        Some("partners") => Box::pin(cases::partners::run()).await,
        Some("edge") => cases::edge::run().await,
        _ => Err("name a case: saas, market, edge or partners".into()),
    }
}
