//! Tracing an event's route, which HTTP and gRPC both offer.

use mesh_ingress::Caller;
use mesh_router::Finding;

use crate::problem::Problem;

/// Explains where an event on `topic` would go if `client` of `tenant` published it. An empty `client`
/// means the caller, and an empty `tenant` means none.
pub(crate) async fn trace(
    caller: &Caller,
    topic: &str,
    client: &str,
    tenant: &str,
) -> Result<Vec<Finding>, Problem> {
    caller.require_operator("a trace")?;
    let tenant = (!tenant.is_empty()).then(|| tenant.parse()).transpose()?;
    let client = if client.is_empty() { caller.principal().client() } else { client };
    Ok(caller.pubsub().tracer().trace(topic.parse()?, client, tenant).await?)
}
