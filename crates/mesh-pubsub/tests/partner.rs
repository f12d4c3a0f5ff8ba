//! What a partner's gateway cannot do on a federation link.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use mesh_link::Endpoint;
use mesh_pubsub::{Config, Isolation, PubSub};
use mesh_testkit::{PATIENCE, TestRealm, join};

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
async fn an_accepted_partner_cannot_have_a_group_dealt_to() {
    let (ours, theirs) = (TestRealm::named("a"), TestRealm::named("b"));
    let own = gateway(&ours, &theirs, None).await;
    let partner = gateway(&theirs, &ours, Some(&own)).await;
    assert!(own.handle().context().approve_partner(partner.id(), true));

    let _member = partner.subscribe("**").group("g").await.unwrap();
    let dispatchers = |node: &PubSub| node.router().table().all_listeners().count();
    assert_eq!((dispatchers(&partner), dispatchers(&own)), (1, 0));
}
