//! What counts as a repeat of an idempotency key.

use super::*;

#[tokio::test]
async fn a_different_event_under_a_used_key_is_refused_also_after_a_restart() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let under =
        |message: Message, key: &'static str| message.qos(Qos::ExactlyOnce).idempotency_key(key);
    let event = || under(numbered("t", 0), "k").header("unit", "kWh").unwrap();
    let mut node = farm.node("a", None).await;
    let first = node.publish_message(event()).await.unwrap();
    for _ in 0..2 {
        let unit = |message| under(message, "k").header("unit", "kWh").unwrap();
        let others = [
            unit(numbered("t", 1)),
            unit(numbered("u", 0)),
            event().key("a key"),
            under(numbered("t", 0), "k").header("unit", "MWh").unwrap(),
        ];
        for other in others {
            let refused = node.publish_message(other.clone()).await.unwrap_err();
            assert_eq!(refused.code(), "idempotency_conflict");
            let refused = node.publish_all(vec![numbered("t", 2), other]).await.unwrap_err();
            assert_eq!(refused.code(), "idempotency_conflict");
        }
        let twice = vec![under(numbered("t", 3), "new"), under(numbered("t", 4), "new")];
        assert_eq!(node.publish_all(twice).await.unwrap_err().code(), "idempotency_conflict");

        let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        for repeat in [event(), event().signed(), event().header("traceparent", trace).unwrap()] {
            let again = node.publish_message(repeat).await.unwrap();
            assert_eq!((again.id(), again.is_duplicate()), (first.id(), true));
        }
        assert_eq!(replay(&node, "*").await, all(0..1));
        node.shutdown().await;
        node = farm.node("a", None).await;
    }
}
