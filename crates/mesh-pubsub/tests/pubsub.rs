//! What holds only when the protocols run together.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use mesh_link::Endpoint;
use mesh_pubsub::{Config, Error, Isolation, Message, PubSub, Qos, Start};
use mesh_testkit::{PATIENCE, TestRealm, join, soon};

async fn gateway(realm: &TestRealm, partner: &TestRealm, seed: Option<&PubSub>) -> PubSub {
    let (identity, mut config) = (realm.federated_identity(partner), Config::default());
    config.seeds.extend(seed.and_then(|seed| seed.handle().context().config().advertise.clone()));
    (config.isolation, config.confirm_timeout) = (Isolation::Federated, PATIENCE);
    config.storage.dir = Some(realm.dir(&identity));
    let (address, identities) = ("127.0.0.1:0".parse().unwrap(), std::slice::from_ref(&identity));
    let endpoint = Endpoint::bind(address, identities, Default::default()).unwrap();
    let node = PubSub::start(&endpoint, &identity, config).await.unwrap();
    join(node.handle(), seed.map(PubSub::handle)).await;
    node
}

#[tokio::test]
async fn an_accepted_partner_gets_no_dispatcher_for_its_group() {
    let (ours, theirs) = (TestRealm::named("a"), TestRealm::named("b"));
    let own = gateway(&ours, &theirs, None).await;
    let partner = gateway(&theirs, &ours, Some(&own)).await;
    assert!(own.handle().context().approve_partner(partner.id(), true));

    let _member = partner.subscribe("**").group("g").await.unwrap();
    let dispatchers = |node: &PubSub| node.router().table().all_listeners().count();
    assert_eq!((dispatchers(&partner), dispatchers(&own)), (1, 0));
}

/// The node stores its events in the realm's folder. Starting fails while an earlier run still holds that.
async fn start(realm: &TestRealm) -> Result<PubSub, Error> {
    let (identity, mut config) = (realm.identity("a"), Config::default());
    config.storage.dir = Some(realm.dir(&identity));
    let (address, identities) = ("127.0.0.1:0".parse().unwrap(), std::slice::from_ref(&identity));
    let endpoint = Endpoint::bind(address, identities, Default::default()).unwrap();
    Box::pin(PubSub::start(&endpoint, &identity, config)).await
}

fn stored(payload: &'static str) -> Message {
    Message::new("t", payload).unwrap().qos(Qos::AtLeastOnce)
}

#[tokio::test]
async fn dropping_the_last_handle_releases_the_logs_whichever_protocols_were_used() {
    let realm = TestRealm::default();
    let node = start(&realm).await.unwrap();
    let (mut own, mut member) =
        (node.subscribe("t").await.unwrap(), node.subscribe("t").group("g").await.unwrap());
    let provider = node.serve("p").await.unwrap();
    node.publish_message(stored("kept")).await.unwrap();
    soon(own.recv()).await.unwrap().unwrap();
    soon(member.recv()).await.unwrap().unwrap();
    assert!(start(&realm).await.is_err());
    drop((node, own, member, provider));

    let again = soon(async {
        loop {
            match start(&realm).await {
                Ok(node) => break node,
                Err(_) => tokio::time::sleep(std::time::Duration::from_millis(10)).await,
            }
        }
    });
    assert_eq!(again.await.history("t").await.unwrap().events[0].payload(), "kept");
}

/// A task needs its future to be `Send`. Rustdoc does not show that of an `async fn`, so only this guards it.
#[tokio::test(flavor = "multi_thread")]
async fn every_operation_can_run_in_a_spawned_task() {
    let task = tokio::spawn(async {
        let realm = TestRealm::default();
        let node = start(&realm).await?;
        node.ready().await?;
        let mut events = node.subscribe("t").start(Start::Beginning).await?;
        node.publish_message(stored("1")).await?;
        node.publish_pipelined(stored("2")).await?.await?;
        node.publish_all(vec![stored("3")]).await?;
        node.publish("u", "live").await?;
        assert_eq!(events.recv().await.unwrap().unwrap().payload(), "1");
        assert_eq!(node.history("t").await?.events.len(), 3);

        let mut provider = node.serve("p").await?;
        let mut replies = node.call("p", "").stream();
        provider.recv().await.unwrap().reply("done");
        assert_eq!(replies.recv().await.unwrap()?, "done");
        assert!(node.other_realms().await.is_err());
        node.shutdown().await;
        Ok::<_, Error>(())
    });
    soon(task).await.unwrap().unwrap();
}
