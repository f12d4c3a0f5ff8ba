use mesh_pubsub::{CrossingFault, Error};

use crate::support::*;

fn fault<T>(outcome: Result<T, Error>) -> Option<CrossingFault> {
    match outcome {
        Err(Error::Crossing(error)) => Some(error.fault()),
        _ => None,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_crosses_against_the_route_unless_it_is_denied_or_over_the_limit() {
    // The first reply uses up the bytes of several minutes.
    let realms = Bridged::start(
        "allowed_topics: [a.shift.*], denied_topics: [a.shift.pay], allowed_operations: [call],
         transformations: {anonymize_fields: [who]}, rate_limit: {max_bytes_per_sec: 1, burst_bytes: 100}",
    )
    .await;
    let mut provider = bounded(realms.a.serve("shift.*")).await.unwrap();
    tokio::spawn(async move {
        while let Some(request) = provider.recv().await {
            request.reply(format!(r#"{{"who": "ann", "padding": "{}"}}"#, "x".repeat(500)));
        }
    });
    let call = |name| bounded(realms.b.call(name, "").realm("a").timeout(TIMEOUT));

    let reply = json(&call("shift.lead").await.unwrap());
    assert_eq!(reply["who"].as_str().unwrap().len(), 32);
    assert_eq!((realms.audited("requested").len(), realms.audited("replied").len()), (1, 1));

    assert_eq!(fault(call("shift.pay").await), Some(CrossingFault::Denied));
    assert_eq!(fault(call("shift.lead").await), Some(CrossingFault::RateLimited));
}
