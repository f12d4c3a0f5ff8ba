//! Nodes with good certificates that do what no honest one does.

use std::time::Duration;

use futures_util::FutureExt;
use mesh_event::{Message, Qos, Start};
use mesh_link::Channel;
use mesh_log::Source;
use mesh_realm::{Advert, Config, Isolation};
use mesh_router::{Listener, ListenerKind};
use mesh_testkit::{TestRealm, until};
use mesh_wire::{NodeId, Pattern};

use super::Node;
use crate::read::feeds::{MAX_EPOCHS, MAX_FEEDS, MAX_WITH_DERIVED};
use crate::wire::notice::{InquiryKind, Notice, NoticeMessage, Question, Report};
use crate::wire::protocol::{
    ACK, Batch, HolderKind, Holding, REPLICATE, TransferError, receive_frame, send_frame,
};

/// Offers `to` a log of `from`, and waits until it is taken.
async fn replicate(from: &Node, to: &Node, epoch: u64) -> Result<Channel, TransferError> {
    let mut channel = from.handle.context().links().peer(to.id()).open_channel().await?;
    send_frame(&mut channel.sender, REPLICATE, &Source { origin: from.id(), epoch }).await?;
    receive_frame::<u64>(&mut channel.receiver, ACK).await.map(|_| channel)
}

#[tokio::test]
async fn only_the_node_that_was_asked_can_say_what_it_holds() {
    let realm = TestRealm::default();
    let asker = Node::named(&realm, "asker", None, |_| ()).await;
    let asked = Node::named(&realm, "asked", Some(&asker), |_| ()).await;
    let relay = Node::named(&realm, "relay@t1", Some(&asker), |_| ()).await;

    let question = Question::Inquiry { patterns: Vec::new(), since: 0, now: 0 };
    let waiting = || asker.store.locator.asked.lock().keys().copied().collect::<Vec<_>>();
    let before = waiting();
    let mut answer = Box::pin(asker.store.locator.ask(
        asked.id(),
        question,
        InquiryKind::Holdings,
        Report::default(),
    ));
    assert!(answer.as_mut().now_or_never().is_none());
    let (_, id) = waiting().into_iter().find(|asked| !before.contains(asked)).unwrap();
    let source = Source { origin: asked.id(), epoch: 1 };
    let invented = vec![Holding { source, kind: HolderKind::Origin, through: 1 << 40 }];
    let notice = Notice::Answer(id, invented);
    let forged = relay.store.locator.encode_signed(&NoticeMessage {
        notice,
        request: InquiryKind::Holdings,
        report: None,
    });
    assert!(asker.store.handler.responder.handle_notice(asked.id(), &forged).is_err());
    asker.store.handler.responder.handle_notice(relay.id(), &forged).unwrap();
    assert_eq!(answer.await.unwrap().holdings, []);
}

#[tokio::test]
async fn a_strict_node_keeps_no_copy_for_a_gateway() {
    let realm = TestRealm::default();
    let open = |config: &mut Config| config.isolation = Isolation::Gateway;
    let gateway = Node::named(&realm, "gateway", None, open).await;
    let strict = Node::named(&realm, "strict", Some(&gateway), |_| ()).await;
    assert!(matches!(replicate(&gateway, &strict, 1).await, Err(TransferError::NotHeld)));
    replicate(&gateway, &Node::named(&realm, "open", Some(&gateway), open).await, 1).await.unwrap();
}

#[tokio::test]
async fn an_accepted_partner_cannot_store_its_log() {
    let (ours, theirs) = (TestRealm::named("a"), TestRealm::named("b"));
    let gateway = Node::federated(&ours, &theirs, None).await;
    let partner = Node::federated(&theirs, &ours, Some(&gateway)).await;
    assert!(gateway.handle.context().approve_partner(partner.id(), true));
    assert!(matches!(replicate(&partner, &gateway, 1).await, Err(TransferError::NotHeld)));
}

#[tokio::test]
async fn a_tenants_node_copies_on_two_channels_at_most_and_only_so_many_logs() {
    let realm = TestRealm::default();
    let host = Node::named(&realm, "host", None, |_| ()).await;
    let rogue = Node::named(&realm, "rogue@t1", Some(&host), |_| ()).await;
    let held =
        (replicate(&rogue, &host, 0).await.unwrap(), replicate(&rogue, &host, 1).await.unwrap());
    assert!(replicate(&rogue, &host, 2).await.is_err());
    drop(held);
    until(|| host.store.handler.replicas.copying.of(rogue.id()).available_permits() == 2).await;

    let log = &host.store.base.storage.as_ref().unwrap().replicas;
    let mark = |epoch| mesh_log::Mark::new(Source { origin: rogue.id(), epoch }, "", 1);
    let stored =
        (0..MAX_EPOCHS as u64).map(|n| log.append_copies(Vec::new(), Some(mark(n))).unwrap());
    futures_util::future::try_join_all(stored).await.unwrap();
    assert!(matches!(replicate(&rogue, &host, 999).await, Err(TransferError::NotHeld)));
    replicate(&rogue, &host, 7).await.unwrap();
}

#[tokio::test]
async fn other_realms_logs_leave_room_for_those_of_members() {
    let realm = TestRealm::default();
    let host = Node::named(&realm, "host", None, |_| ()).await;
    let feeds_after = |origin, count| {
        (0..count as u64)
            .for_each(|epoch| host.store.feeds.add_holders(Source { origin, epoch }, Vec::new()));
        host.store.feeds.ends().len()
    };
    assert_eq!(feeds_after(NodeId::derived([1; 32]), MAX_FEEDS), MAX_WITH_DERIVED);
    assert_eq!(feeds_after(NodeId::from_bytes([2; 32]), 1), MAX_WITH_DERIVED + 1);
}

#[tokio::test]
async fn a_tenants_node_is_read_however_many_logs_it_has_had_and_nothing_is_repeated() {
    let realm = TestRealm::default();
    let host = Node::named(&realm, "host", None, |_| ()).await;
    let (mut events, pattern) =
        (host.store.router().open_mailbox(), "t1.t".parse::<Pattern>().unwrap());
    let kind = ListenerKind::Subscriber(host.handle.actor().clone());
    let now = host.store.cursor_if_now(&Start::Now, std::slice::from_ref(&pattern)).await;
    let listener = Listener::new(vec![pattern.clone()], events.mailbox().clone(), kind);
    let _listening = host.store.listen(listener, Start::Now, now);
    let _advert = host.handle.context().advertise(Advert::subscription(pattern)).unwrap();
    for run in 0..2_u64 {
        let node = Node::named(&realm, "node@t1", Some(&host), |_| ()).await;
        // In the second run, these close the feed of its present log too.
        for epoch in 0..2 * MAX_EPOCHS as u64 {
            host.store
                .feeds
                .add_holders(Source { origin: node.id(), epoch: run << 32 | epoch }, Vec::new());
        }
        let event = Message::new("t1.t", run.to_string()).unwrap();
        let ack =
            node.store.publish(node.handle.actor(), event.qos(Qos::AtLeastOnce)).await.unwrap();
        ack.await.unwrap();
        let next = tokio::time::timeout(Duration::from_secs(90), events.recv()).await;
        assert_eq!(next.unwrap().unwrap().unwrap().payload(), run.to_string().as_str());
        node.stop().await;
    }
}

#[tokio::test]
async fn batches_that_arrive_together_are_merged_only_up_to_their_size_on_the_wire() {
    let realm = TestRealm::default();
    let compressing = |config: &mut Config| config.compression = true;
    let host = Node::named(&realm, "host", None, compressing).await;
    let rogue = Node::named(&realm, "rogue", Some(&host), compressing).await;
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
        assert_eq!(receive_frame::<u64>(&mut channel.receiver, ACK).await.unwrap(), through);
    }
}
