//! The registry of protocols, on real nodes.

#![allow(clippy::unwrap_used, reason = "a failure fails the test")]

use std::net::UdpSocket;
use std::sync::Arc;

use bytes::Bytes;
use mesh_link::Channel;
use mesh_realm::{
    Advert, Context, Error, FIRST_APPLICATION_FRAME as FRAME, Handle, Member, Protocol,
    ProtocolHandler, REFUSED_FRAME, ServeError, Serving,
};
use mesh_testkit::{TestRealm, join, soon, until};
use mesh_wire::NodeId;
use parking_lot::Mutex;

const KIND: u16 = Advert::FIRST_APPLICATION_KIND;

fn advert(pattern: &str) -> Advert {
    Advert::new(KIND, pattern.parse().unwrap(), "")
}

async fn node(realm: &TestRealm, name: &str, seed: Option<&Handle>) -> Handle {
    let node = realm.setup(&realm.identity(name), seed, |_| ()).attach().unwrap();
    join(&node, seed).await;
    node
}

/// Writes down what it is told, and echoes the frame that opens a channel.
#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<String>>>);

impl Recorder {
    fn protocol(&self) -> Protocol {
        Protocol::new("recorder", self.clone()).adverts([KIND])
    }

    fn seen(&self) -> Vec<String> {
        self.0.lock().clone()
    }
}

impl ProtocolHandler for Recorder {
    fn accept<'a>(&'a self, frame: u8, body: Bytes, channel: &'a mut Channel) -> Serving<'a> {
        Box::pin(async move {
            channel.sender.send(frame, body).await.map_err(|_| ServeError::no_answer())
        })
    }

    fn advert(&self, _: NodeId, advert: &Advert, present: bool) {
        self.0.lock().push(format!("{} {present}", advert.pattern()));
    }

    fn member_up(&self, member: &Member) {
        self.0.lock().push(format!("{} up", member.name));
    }

    fn member_down(&self, _: NodeId) {
        self.0.lock().push("down".into());
    }

    fn close(&self) {
        self.0.lock().push("closed".into());
    }
}

/// Calls a function for each advert.
struct OnAdvert<F>(F);

impl<F: Fn(NodeId) + Send + Sync + 'static> ProtocolHandler for OnAdvert<F> {
    fn advert(&self, node: NodeId, _: &Advert, _: bool) {
        self.0(node);
    }
}

async fn ask(from: &Context, to: NodeId, frame: u8) -> (u8, Bytes) {
    let mut exchange = soon(from.exchange(to)).await.unwrap();
    exchange.send(frame, "hello".into()).await.unwrap();
    soon(exchange.recv(64)).await.unwrap()
}

#[tokio::test]
async fn traffic_that_is_taken_cannot_be_registered_again() {
    let a = node(&TestRealm::default(), "a", None).await;
    let (store, swim) = (mesh_wire::Protocol::STORE, mesh_wire::Protocol::SWIM);
    let new = || Protocol::new("second", Recorder::default());
    let first = Protocol::new("first", Recorder::default());
    a.context().register(first.channels([FRAME]).envelopes(store).events()).unwrap();
    for (protocol, owner) in [
        (new().channels([FRAME + 1, FRAME]), "first"),
        (new().envelopes(store), "first"),
        (new().events(), "first"),
        (new().channels([REFUSED_FRAME]), "the realm"),
        (new().envelopes(swim), "the realm"),
    ] {
        let error = a.context().register(protocol).unwrap_err().to_string();
        assert!(error.contains("second") && error.contains(owner), "{error}");
    }
    // A protocol that was refused has taken nothing.
    a.context().register(new().channels([FRAME + 1])).unwrap();
}

#[tokio::test]
async fn a_frame_is_refused_until_a_protocol_takes_it() {
    let realm = TestRealm::default();
    let a = node(&realm, "a", None).await;
    let b = node(&realm, "b", Some(&a)).await;
    assert_eq!(ask(b.context(), a.context().id(), FRAME).await, (REFUSED_FRAME, Bytes::new()));
    a.context().register(Recorder::default().protocol().channels([FRAME])).unwrap();
    assert_eq!(ask(b.context(), a.context().id(), FRAME).await, (FRAME, "hello".into()));
}

#[tokio::test]
async fn a_late_protocol_is_told_of_each_member_and_advert_once() {
    let realm = TestRealm::default();
    let a = node(&realm, "a", None).await;
    let b = node(&realm, "b", Some(&a)).await;
    let _other_kind = b.context().advertise(Advert::subscription("z".parse().unwrap())).unwrap();
    let x = b.context().advertise(advert("x")).unwrap();
    assert!(x.confirmed().await.unwrap().is_complete());

    let recorder = Recorder::default();
    a.context().register(recorder.protocol()).unwrap();
    assert_eq!(recorder.seen(), ["b up", "x true"]);
    drop(x);
    until(|| recorder.seen().len() >= 3).await;
    b.leave().await;
    until(|| recorder.seen().len() >= 4).await;
    assert_eq!(recorder.seen(), ["b up", "x true", "x false", "down"]);
}

#[tokio::test]
async fn a_handler_may_use_its_context_and_others_still_see_changes_in_order() {
    let realm = TestRealm::default();
    let a = node(&realm, "a", None).await;
    let b = node(&realm, "b", Some(&a)).await;
    let (early, late) = (Recorder::default(), Recorder::default());
    let (context, pending) = (a.context().clone(), Mutex::new(Some(late.protocol())));
    let busy = OnAdvert(move |from| {
        assert!(context.is_live(&from));
        drop(context.advertise(advert("own")).unwrap());
        context.set_rules(Default::default());
        if let Some(protocol) = pending.try_lock().unwrap().take() {
            context.register(protocol).unwrap();
        }
    });
    a.context().register(Protocol::new("busy", busy).adverts([KIND])).unwrap();
    a.context().register(early.protocol()).unwrap();

    // Both travel in one update, so the second is waiting while the handler is told of the first.
    let _guards = ["x", "y"].map(|name| b.context().advertise(advert(name)).unwrap());
    until(|| early.seen().len() >= 3 && late.seen().len() >= 3).await;
    assert_eq!([early.seen(), late.seen()], [["b up", "x true", "y true"]; 2]);
}

#[tokio::test]
async fn nothing_follows_close_even_if_a_handler_drops_the_last_handle() {
    let realm = TestRealm::default();
    let a = node(&realm, "a", None).await;
    let b = node(&realm, "b", Some(&a)).await;
    let (context, recorder, last) = (a.context().clone(), Recorder::default(), Mutex::new(Some(a)));
    let closer = OnAdvert(move |_| drop(last.lock().take()));
    context.register(Protocol::new("closer", closer).adverts([KIND])).unwrap();
    context.register(recorder.protocol()).unwrap();
    let _x = b.context().advertise(advert("x")).unwrap();
    until(|| context.is_closed()).await;
    assert_eq!(recorder.seen(), ["b up", "closed"]);
    assert!(matches!(context.register(recorder.protocol()), Err(Error::Closed)));
}

#[tokio::test]
async fn dropping_the_last_handle_drops_the_handlers_and_frees_the_port() {
    let realm = TestRealm::default();
    let a = node(&realm, "a", None).await;
    let _b = node(&realm, "b", Some(&a)).await;
    let (context, recorder) = (a.context().clone(), Recorder::default());
    let address = context.config().advertise.clone().unwrap();
    let holds_context = OnAdvert(move |from| assert!(context.is_live(&from)));
    a.context().register(Protocol::new("cycle", holds_context)).unwrap();
    a.context().register(recorder.protocol()).unwrap();
    assert!(UdpSocket::bind(&address).is_err());
    drop(a);
    assert_eq!(recorder.seen(), ["b up", "closed"]);
    assert_eq!(Arc::strong_count(&recorder.0), 1);
    until(|| UdpSocket::bind(&address).is_ok()).await;
}

#[tokio::test]
async fn a_link_that_opens_before_the_node_joins_is_used() {
    let realm = TestRealm::default();
    let a = realm.setup(&realm.identity("a"), None, |_| ()).attach().unwrap();
    let b = realm.setup(&realm.identity("b"), Some(&a), |_| ()).attach().unwrap();
    b.join();
    until(|| !a.context().links().neighbours().is_empty()).await;
    a.join();
    join(&b, Some(&a)).await;
    assert_eq!(a.context().live_members(), [b.context().id()]);
}

#[tokio::test]
async fn an_advert_with_too_long_a_detail_is_an_error() {
    let a = node(&TestRealm::default(), "a", None).await;
    let with = |size| a.context().advertise(Advert::new(KIND, "x".parse().unwrap(), vec![0; size]));
    assert!(with(512).is_ok());
    assert!(matches!(with(513), Err(Error::TooMany { limit: 512, .. })));
}
