//! Nodes with good certificates that do what no honest one does.

use futures_util::FutureExt;
use mesh_link::Channel;

use super::feeds::{MAX_EPOCHS, MAX_FEEDS, MAX_WITH_DERIVED};
use super::notice::{Message, Notice, Question, Report, Request};
use super::protocol::{ACK, Failure, REPLICATE, hear, say};
use super::*;
use crate::testing::{Realm, until};
use crate::{Isolation, PubSub};

/// Offers `to` a log of `from`, and waits until it is taken.
async fn replicate(from: &PubSub, to: &PubSub, epoch: u64) -> Result<Channel, Failure> {
    let mut channel = from.shared().links.peer(to.id()).open_channel().await?;
    say(&mut channel.sender, REPLICATE, &Source { origin: from.id(), epoch }).await?;
    hear::<u64>(&mut channel.receiver, ACK).await.map(|_| channel)
}

#[tokio::test]
async fn only_the_node_that_was_asked_can_say_what_it_holds() {
    let realm = Realm::new();
    let asker = realm.node("asker", None, |_| ()).await;
    let asked = realm.node("asked", Some(&asker), |_| ()).await;
    let relay = realm.node("relay@t1", Some(&asker), |_| ()).await;

    let question = Question::Inquiry { patterns: Vec::new(), since: 0, now: 0 };
    let waiting =
        || asker.shared().durable.locator.asked.lock().keys().copied().collect::<Vec<_>>();
    let before = waiting();
    let mut answer =
        Box::pin(asker.shared().ask(asked.id(), question, Request::Holdings, Report::default()));
    assert!(answer.as_mut().now_or_never().is_none());
    let (_, id) = waiting().into_iter().find(|asked| !before.contains(asked)).unwrap();
    let source = Source { origin: asked.id(), epoch: 1 };
    let invented = vec![Holding { source, kind: Kind::Origin, through: 1 << 40 }];
    let notice = Notice::Answer(id, invented);
    let forged = relay.shared().seal(&Message { notice, request: Request::Holdings, report: None });
    assert!(asker.shared().handle_notice(asked.id(), &forged).is_err());
    asker.shared().handle_notice(relay.id(), &forged).unwrap();
    assert_eq!(answer.await.unwrap().holdings, []);
}

#[tokio::test]
async fn a_strict_node_keeps_no_copy_for_a_gateway() {
    let realm = Realm::new();
    let open = |config: &mut crate::Config| config.isolation = Isolation::Gateway;
    let gateway = realm.node("gateway", None, open).await;
    let strict = realm.node("strict", Some(&gateway), |_| ()).await;
    assert!(matches!(replicate(&gateway, &strict, 1).await, Err(Failure::NotHeld)));
    replicate(&gateway, &realm.node("open", Some(&gateway), open).await, 1).await.unwrap();
}

#[tokio::test]
async fn an_accepted_partner_can_neither_store_its_log_nor_have_a_group_dealt_to() {
    let (ours, theirs) = (Realm::named("a"), Realm::named("b"));
    let gateway = ours.link_to(&theirs, None).await;
    let partner = theirs.link_to(&ours, Some(&gateway)).await;
    assert!(gateway.shared().access.approve(&partner.id(), true));
    assert!(matches!(replicate(&partner, &gateway, 1).await, Err(Failure::NotHeld)));

    let _seat = partner.subscribe("**").group("g").await.unwrap();
    let dealers = |node: &PubSub| node.shared().local.table.read().listeners_after(0).count();
    assert_eq!((dealers(&partner), dealers(&gateway)), (1, 0));
}

#[tokio::test]
async fn a_tenants_node_copies_on_two_channels_at_most_and_only_so_many_logs() {
    let realm = Realm::new();
    let host = realm.node("host", None, |_| ()).await;
    let rogue = realm.node("rogue@t1", Some(&host), |_| ()).await;
    let held =
        (replicate(&rogue, &host, 0).await.unwrap(), replicate(&rogue, &host, 1).await.unwrap());
    assert!(replicate(&rogue, &host, 2).await.is_err());
    drop(held);
    until(|| host.shared().durable.copying.of(rogue.id()).available_permits() == 2).await;

    let log = &host.shared().durable.storage.as_ref().unwrap().replicas;
    let mark = |epoch| mesh_log::Mark::new(Source { origin: rogue.id(), epoch }, "", 1);
    let stored =
        (0..MAX_EPOCHS as u64).map(|n| log.append_copies(Vec::new(), Some(mark(n))).unwrap());
    futures_util::future::try_join_all(stored).await.unwrap();
    assert!(matches!(replicate(&rogue, &host, 999).await, Err(Failure::NotHeld)));
    replicate(&rogue, &host, 7).await.unwrap();
}

#[tokio::test]
async fn other_realms_logs_leave_room_for_those_of_members() {
    let realm = Realm::new();
    let host = realm.node("host", None, |_| ()).await;
    let feeds_after = |origin, count| {
        (0..count as u64)
            .for_each(|epoch| host.shared().note(Source { origin, epoch }, Vec::new()));
        host.shared().durable.feeds.ends().len()
    };
    assert_eq!(feeds_after(NodeId::derived([1; 32]), MAX_FEEDS), MAX_WITH_DERIVED);
    assert_eq!(feeds_after(NodeId::from_bytes([2; 32]), 1), MAX_WITH_DERIVED + 1);
}

#[tokio::test]
async fn a_tenants_node_is_read_however_many_logs_it_has_had_and_nothing_is_repeated() {
    let realm = Realm::new();
    let host = realm.node("host", None, |_| ()).await;
    let mut events = host.subscribe("t1.t").await.unwrap();
    for run in 0..2_u64 {
        let node = realm.node("node@t1", Some(&host), |_| ()).await;
        // In the second run, these close the feed of its present log too.
        for epoch in 0..2 * MAX_EPOCHS as u64 {
            host.shared().note(Source { origin: node.id(), epoch: run << 32 | epoch }, Vec::new());
        }
        let event = crate::Message::new("t1.t", run.to_string()).unwrap();
        node.publish_message(event.qos(crate::Qos::AtLeastOnce)).await.unwrap();
        let next = tokio::time::timeout(Duration::from_secs(90), events.recv()).await;
        assert_eq!(next.unwrap().unwrap().unwrap().payload(), run.to_string().as_str());
        node.shutdown().await;
    }
}

#[tokio::test]
async fn batches_that_arrive_together_are_merged_only_up_to_their_size_on_the_wire() {
    let realm = Realm::new();
    let compressing = |config: &mut crate::Config| config.compression = true;
    let host = realm.node("host", None, compressing).await;
    let rogue = realm.node("rogue", Some(&host), compressing).await;
    let (mut channel, source) =
        (replicate(&rogue, &host, 1).await.unwrap(), Source { origin: rogue.id(), epoch: 1 });
    // Each is 3 MiB with no payload, and a few packets once it is compressed.
    for first in [1, 51, 101] {
        let record = |sequence| {
            let mut record =
                mesh_log::Record::new(source, sequence, "t".parse().unwrap(), 0, 1, "");
            record.attributes = Some(vec![0; 63 << 10].into());
            record
        };
        let records = (first..first + 50).map(record).collect();
        Batch { through: first + 49, records, ..Batch::default() }
            .send(&mut channel.sender)
            .await
            .unwrap();
    }
    for through in [50, 100, 150] {
        assert_eq!(hear::<u64>(&mut channel.receiver, ACK).await.unwrap(), through);
    }
}
