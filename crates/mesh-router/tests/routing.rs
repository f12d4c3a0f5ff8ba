//! The router on real nodes, and its table and mailboxes against plain models.

#![allow(clippy::unwrap_used, reason = "a failure fails the test")]

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use mesh_auth::{Grant, Principal};
use mesh_event::delivery::EventSubject;
use mesh_event::{Event, Gap, GapCause};
use mesh_link::OutgoingEvent;
use mesh_realm::Handle;
use mesh_router::{Config, Listener, ListenerGuard, ListenerKind, MailboxReceiver, Router};
use mesh_testkit::{TestRealm, join, soon};
use mesh_wire::{Headers, NodeId, Topic};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

async fn node(realm: &TestRealm, who: &str, seed: Option<&Handle>) -> (Handle, Arc<Router>) {
    let node = realm.setup(&realm.identity(who), seed, |_| ()).attach().unwrap();
    let router = Router::start(node.context(), Config::default()).unwrap();
    join(&node, seed).await;
    (node, router)
}

fn listen(router: &Router, who: &Handle, pattern: &str) -> (MailboxReceiver, ListenerGuard) {
    let (events, kind) = (router.open_mailbox(), ListenerKind::Subscriber(who.actor().clone()));
    let listener = Listener::new(vec![pattern.parse().unwrap()], events.mailbox().clone(), kind);
    (events, router.listen(listener))
}

fn runner() -> TestRunner {
    let rng_seed = RngSeed::Fixed(1);
    TestRunner::new(ProptestConfig {
        rng_seed,
        failure_persistence: None,
        ..ProptestConfig::with_cases(64)
    })
}

#[tokio::test]
async fn loss_on_a_tenants_link_is_reported_only_to_those_that_its_events_could_reach() {
    let realm = TestRealm::default();
    let (host, router) = node(&realm, "host", None).await;
    let (rogue, _) = node(&realm, "rogue@t1", Some(&host)).await;
    let grant = Grant::new("c").unwrap().admin().tenant("t2".parse().unwrap());
    let end = SystemTime::now() + Duration::from_secs(3600);
    let client = host.as_client(Principal::new(host.context().realm().clone(), grant, end));
    let (mut concerned, _guard) = listen(&router, &host, "t1.x");
    let others = [listen(&router, &host, "t2.x"), listen(&router, &client, "**")];

    let (topic, peer) =
        ("t1.x".parse().unwrap(), rogue.context().links().peer(host.context().id()));
    for size in [2 << 20, 1] {
        peer.send(&OutgoingEvent::new(&topic, 1, 0, &Headers::new(), &vec![0; size].into())).await;
    }
    assert_eq!(soon(concerned.recv()).await.unwrap().unwrap_err().missed, Some(1));
    soon(concerned.recv()).await.unwrap().unwrap();
    router.publish(host.actor(), "t2.x", &Headers::new(), &"own".into()).await.unwrap();
    for (mut events, _guard) in others {
        assert_eq!(soon(events.recv()).await.unwrap().unwrap().payload(), "own");
    }
}

#[test]
fn cached_routes_agree_with_plain_matching_as_listeners_come_and_go() {
    const PATTERNS: [&str; 7] = ["a", "a.b", "b.b", "a.*", "*.b", "a.**", "**"];
    const TOPICS: [&str; 5] = ["a", "a.a", "a.b", "b.b", "a.b.c"];
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (node, router) = runtime.block_on(node(&TestRealm::default(), "a", None));
    let check = |steps: Vec<(bool, usize)>| {
        let mut listeners = Vec::new();
        for (adds, pick) in steps {
            match adds || listeners.is_empty() {
                true => listeners.push(listen(&router, &node, PATTERNS[pick])),
                false => drop(listeners.swap_remove(pick % listeners.len())),
            }
            for name in TOPICS {
                runtime
                    .block_on(router.publish(node.actor(), name, &Headers::new(), &"".into()))
                    .unwrap();
                for (events, guard) in &mut listeners {
                    let wanted = guard.listener().patterns[0].matches(&Topic::new(name).unwrap());
                    let got = std::iter::from_fn(|| events.recv().now_or_never().flatten()).count();
                    prop_assert_eq!(got, usize::from(wanted));
                }
            }
        }
        Ok(())
    };
    runner().run(&vec((any::<bool>(), 0..PATTERNS.len()), 1..20), check).unwrap();
}

#[test]
fn a_mailbox_is_a_queue_in_which_gaps_may_merge() {
    let (origin, realm) = (NodeId::from_bytes([1; 32]), "r".parse().unwrap());
    let subject = Arc::new(EventSubject::new(&realm, "a".parse().unwrap(), origin, 1));
    let check = |steps: Vec<u8>| {
        // The model has an event's number, or `None` for each event that was missed.
        let (mut events, mut model) = (MailboxReceiver::new(&Config::default()), VecDeque::new());
        let reads = vec![2; steps.len()];
        for (number, step) in (0..).zip(steps.into_iter().chain(reads)) {
            if step == 0 {
                let event = Event::new(subject.clone(), number, 0, Headers::new(), "".into());
                prop_assert!(events.mailbox().try_push_stored(&mut vec![event]));
                model.push_back(Some(number));
            } else if step == 1 {
                events.mailbox().push_gap(Gap::from_parts(GapCause::Link, None, Some(1)));
                model.push_back(None);
            } else {
                match events.recv().now_or_never().flatten() {
                    Some(Ok(event)) => {
                        prop_assert_eq!(model.pop_front(), Some(Some(event.id().sequence)));
                    }
                    Some(Err(gap)) => {
                        for _ in 0..gap.missed.unwrap() {
                            prop_assert_eq!(model.pop_front(), Some(None));
                        }
                    }
                    None => prop_assert!(model.is_empty()),
                }
            }
            prop_assert_eq!(events.is_empty(), model.is_empty());
        }
        Ok(())
    };
    runner().run(&vec(0..3_u8, 0..60), check).unwrap();
}
