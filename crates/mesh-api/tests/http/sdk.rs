//! The SDK, and through it gRPC, on a connection that holds.

use std::time::Duration;

use mesh_auth::Action;
use mesh_client::{Client, GapCause, Message, Options, Qos, Start};

use crate::support::*;

#[tokio::test]
async fn a_remote_subscriber_gets_the_very_events_of_an_embedded_one() {
    let site = Site::with(|api, _| api.max_batch = 7).await;
    let client = site.client().await;
    let (mut remote, mut embedded) =
        (client.subscribe("t.*").await.unwrap(), site.realm.subscribe("t.*").await.unwrap());
    assert!(remote.confirmation().is_complete());
    let mut acks = Vec::new();
    for n in 0..300 {
        let message = Message::new(format!("t.{}", n / 2 % 3), n.to_string()).unwrap();
        let message =
            if n % 5 == 0 { message.header("n", "é").unwrap().key("k") } else { message };
        acks.push(client.publish_pipelined(message.qos(Qos::AtLeastOnce)).await.unwrap());
    }
    for ack in acks {
        let receipt = bounded(ack).await.unwrap();
        let (a, b) = (
            bounded(remote.recv()).await.unwrap().unwrap(),
            bounded(embedded.recv()).await.unwrap().unwrap(),
        );
        assert_eq!(
            (receipt.id(), receipt.offset(), receipt.timestamp(), receipt.is_synced()),
            (a.id(), a.offset(), a.timestamp(), true)
        );
        assert_eq!(
            (a.id(), a.realm(), a.topic(), a.key(), a.headers(), a.payload()),
            (b.id(), b.realm(), b.topic(), b.key(), b.headers(), b.payload())
        );
    }
    assert_eq!(remote.cursor().positions, embedded.cursor().positions);
    assert_eq!((client.stats().published, client.stats().received), (300, 300));
    assert_eq!(client.members().await.unwrap()[0].id, client.node().unwrap());
}

#[tokio::test]
async fn a_refused_event_stops_no_other_and_flush_reports_it_once() {
    let site = Site::new().await;
    let client =
        site.client_with(Options::new().token(site.token(grant("w", Action::Publish, "ok")))).await;
    let mut events = site.realm.subscribe("**").await.unwrap();
    assert_eq!(client.publish("a..b", "").await.unwrap_err().code(), "invalid_name");
    for (topic, size, code) in [("no", 1, "forbidden"), ("ok", 20 << 20, "too_large")] {
        client.publish("ok", "before").await.unwrap();
        client.publish(topic, vec![0; size]).await.unwrap();
        client.publish("ok", "after").await.unwrap();
        assert_eq!(bounded(client.flush()).await.unwrap_err().code(), code);
        client.flush().await.unwrap();
        for payload in ["before", "after"] {
            assert_eq!(bounded(events.recv()).await.unwrap().unwrap().payload(), payload);
        }
    }
    let refusal =
        client.publish_message(Message::new("ok", "").unwrap().replicas(2)).await.unwrap_err();
    assert_eq!(
        (refusal.code(), client.stats().failed, client.stats().reconnects),
        ("too_few_nodes", 3, 0)
    );
    assert_eq!(client.subscribe("ok").await.unwrap_err().code(), "forbidden");
    assert_eq!(client.serve("ok").await.unwrap_err().code(), "forbidden");
}

#[tokio::test]
async fn a_batch_is_all_or_nothing_and_pages_lead_into_a_subscription() {
    let site = Site::new().await;
    let client = site.client().await;
    let batch = || (0..5).map(|n| stored("t", n)).collect::<Vec<_>>();
    let refusal =
        client.publish_all([batch(), vec![stored("t", 9).key("")]].concat()).await.unwrap_err();
    assert!(refusal.to_string().starts_with("event 5: "), "{refusal}");
    assert_eq!(client.publish_all(batch()).await.unwrap()[4].offset(), Some(4));
    let page = client.history("t").offset(1).limit(2).await.unwrap();
    assert_eq!((page.events.iter().map(number).collect::<Vec<_>>(), page.more), (vec![1, 2], true));
    let time = Start::Time(page.events[1].timestamp());
    for (start, first) in [(Start::Cursor(page.cursor), 3), (time, 2), (Start::Beginning, 0)] {
        let mut events = client.subscribe("t").start(start).await.unwrap();
        assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), first);
    }
}

#[tokio::test]
async fn another_realm_is_refused_on_every_path() {
    let (site, other) = (Site::new().await, "com.other");
    let client = site.client().await;
    client.subscribe("t").realm("com.acme").await.unwrap();
    let refusals = [
        client.subscribe("t").realm(other).await.unwrap_err(),
        client.history("t").realm(other).await.unwrap_err(),
        client.call("t", "").realm(other).await.unwrap_err(),
        client.call("t", "").realm(other).stream().recv().await.unwrap().unwrap_err(),
        client.serve("t").realm(other).await.unwrap_err(),
    ];
    assert_eq!(refusals.each_ref().map(|error| error.code()), ["cross_realm_forbidden"; 5]);
    for route in ["events/stream?topic=t&", "topics/t/events?"] {
        site.call(&site.admin, &format!("GET /api/v1/{route}realm={other}"), "").await.is_problem(
            403,
            "cross_realm_forbidden",
            other,
        );
    }
}

#[tokio::test]
async fn a_subscription_that_is_not_read_holds_up_no_other_and_is_told_what_it_missed() {
    let site = Site::with(|_, realm| {
        (realm.subscription_queue, realm.subscriber_stall) = (1 << 20, Duration::from_millis(50));
    })
    .await;
    let client = site.client().await;
    let (mut stalled, mut read) =
        (client.subscribe("t").await.unwrap(), client.subscribe("t").await.unwrap());
    for _ in 0..200 {
        client.publish("t", vec![0; 100_000]).await.unwrap();
        bounded(read.recv()).await.unwrap().unwrap();
    }
    let (mut got, mut missed) = (0, 0);
    while got + missed < 200 {
        match bounded(stalled.recv()).await.unwrap() {
            Ok(_) => got += 1,
            Err(gap) => {
                missed += gap.missed().filter(|_| gap.cause() == GapCause::SlowSubscriber).unwrap();
            }
        }
    }
    assert!(got < 60, "{got} events of 100 kB were held for it");
}

#[tokio::test]
async fn what_is_queued_is_sent_after_the_client_is_dropped() {
    let site = Site::new().await;
    let (client, mut events) = (site.client().await, site.realm.subscribe("t").await.unwrap());
    for n in 0..100 {
        client.publish("t", n.to_string()).await.unwrap();
    }
    drop(client);
    for n in 0..100 {
        assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), n);
    }
}

#[tokio::test]
async fn a_mistake_in_connecting_is_explained() {
    let site = Site::new().await;
    let (url, good) = (site.server.url(), Options::new().token(&site.admin).ca(site.path("id")));
    for (url, options, code, words) in [
        ("node1:8443", good.clone(), "invalid_config", "not a URL"),
        (&url, Options::new(), "invalid_config", "needs a CA"),
        (&url, good.clone().token("a\nb"), "invalid_config", "characters"),
        (&url, good.clone().keep_alive(Duration::ZERO), "invalid_config", "keep_alive"),
        (&url, good.clone().token("x.y.z"), "invalid_token", "mesh token issue"),
        (&url, Options::new().ca(site.path("id")), "unauthenticated", "Bearer"),
        (&url.replace("https", "http"), good, "unreachable", "https"),
    ] {
        let error = Client::connect([url], options).await.unwrap_err();
        assert!(error.code() == code && error.to_string().contains(words), "{error:?}");
    }
}

#[tokio::test]
async fn a_used_idempotency_key_takes_a_repeat_from_any_connection_and_no_other_event() {
    let site = Site::new().await;
    let event = |payload: &'static str| Message::new("t", payload).unwrap().idempotency_key("k");
    let (client, other) = (site.client().await, site.client().await);
    let first = client.publish_message(event("1")).await.unwrap();
    let refused = client.publish_message(event("2")).await.unwrap_err();
    assert_eq!(refused.code(), "idempotency_conflict");
    // Each client stamps its events in its own way.
    for client in [client, other] {
        let again = client.publish_message(event("1")).await.unwrap();
        assert_eq!((again.id(), again.is_duplicate()), (first.id(), true));
    }
}
