//! The subscriptions that a node keeps for a client, and resuming their streams.

use std::ops::Range;
use std::time::Duration;

use futures_util::StreamExt;
use mesh_ingress::{EventStream, Session};
use mesh_node::{DirectoryMode, GapCause, Node, PubSub};

use crate::stored::{Farm, store};
use crate::support::*;

async fn session(node: &PubSub, patterns: &[impl AsRef<str>]) -> Session {
    let session = Session::of(node);
    for pattern in patterns {
        bounded(session.subscribe(node.subscribe(pattern))).await.unwrap();
    }
    session
}

/// Demands that the next events are `numbers`, in any order.
async fn expect(stream: &mut EventStream, numbers: Range<u64>) {
    let next = stream.take(numbers.clone().count()).map(|item| number(&item.unwrap()));
    let mut found: Vec<_> = bounded(next.collect()).await;
    found.sort_unstable();
    assert_eq!(found, numbers.collect::<Vec<_>>());
}

async fn gap(stream: &mut EventStream) -> GapCause {
    bounded(stream.next()).await.unwrap().unwrap_err().cause()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bookmark_resumes_exactly_at_the_same_node_and_at_another() {
    for mode in BOTH_MODES {
        let farm = Farm::new(mode);
        let [a, b, c] = farm.nodes(|builder| builder).await;
        store(&a, "t.x", 900..901).await;
        let here = session(&b, &["t.x", "u.*"]).await;
        store(&a, "t.x", 0..30).await;
        let mut stream = here.stream(None).unwrap();
        expect(&mut stream, 0..10).await;
        let bookmark = stream.bookmark();
        // These are lost on the way to the client.
        expect(&mut stream, 10..20).await;
        drop(stream);
        store(&c, "u.y", 30..40).await;

        let elsewhere = session(&c, &["u.*", "t.x"]).await;
        let mut streams =
            [&here, &elsewhere].map(|session| session.stream(Some(&bookmark)).unwrap());
        for stream in &mut streams {
            expect(stream, 10..40).await;
        }
        store(&a, "t.x", 40..42).await;
        for stream in &mut streams {
            expect(stream, 40..42).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn overlapping_subscriptions_give_each_event_once_across_a_resumption() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(|builder| builder).await;
    let session = session(&b, &["t.*", "*.x", "t.x"]).await;
    let mut stream = session.stream(None).unwrap();
    publish_numbers(&a, "t.x", 0..10, 1).await;
    expect(&mut stream, 0..10).await;
    store(&a, "t.x", 10..100).await;
    for round in 1..10 {
        expect(&mut stream, round * 10..round * 10 + 5).await;
        let bookmark = stream.bookmark();
        expect(&mut stream, round * 10 + 5..round * 10 + 7).await;
        stream = session.stream(Some(&bookmark)).unwrap();
        expect(&mut stream, round * 10 + 5..round * 10 + 10).await;
    }
    // Another server of the same node finds the same session.
    assert!(Session::of(&b).unsubscribe(&session.subscriptions()[0].id));
    store(&a, "t.y", 900..901).await;
    store(&a, "t.x", 100..102).await;
    expect(&mut stream, 100..102).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bookmark_too_long_to_list_is_exact_at_its_node_and_misses_nothing_at_another() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    let patterns: Vec<_> = (0..40).map(|n| format!("t.{n}")).collect();
    let here = session(&b, &patterns).await;
    let mut stream = here.stream(None).unwrap();
    let publish = async |numbers: Range<u64>| {
        for n in numbers {
            store(&a, &patterns[n as usize % 40], n..n + 1).await;
        }
    };
    publish(0..20).await;
    expect(&mut stream, 0..20).await;
    let bookmark = stream.bookmark();
    publish(20..50).await;
    expect(&mut stream, 20..50).await;
    drop(stream);
    assert!(bookmark.len() < 100);
    expect(&mut here.stream(Some(&bookmark)).unwrap(), 20..50).await;
    // The watermark has not moved yet, so all come again.
    expect(&mut session(&c, &patterns).await.stream(Some(&bookmark)).unwrap(), 0..50).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_bookmark_moves_past_what_has_been_read_although_a_node_has_left() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, left] = farm
        .nodes(|builder| {
            builder.configure(|realm| realm.client_linger = Duration::from_millis(600))
        })
        .await;
    left.shutdown().await;
    let open = async |node: &Node, after: Option<&str>| {
        let session = Session::temporary(node);
        let stream = session.stream(after).unwrap();
        for n in 0..40 {
            session.subscribe(node.subscribe(format!("t.{n}"))).await.unwrap();
        }
        stream
    };
    let mut stream = open(&b, None).await;
    store(&a, "t.7", 0..5).await;
    expect(&mut stream, 0..5).await;
    // A round that was under way may end short of those events, and so may the one that it announced.
    for _ in 0..3 {
        let before = stream.bookmark();
        until(|| {
            futures_util::FutureExt::now_or_never(stream.next()).is_none()
                && stream.bookmark() != before
        })
        .await;
    }
    store(&a, "t.7", 5..8).await;
    let mut resumed = open(&a, Some(&stream.bookmark())).await;
    assert_eq!(gap(&mut resumed).await, GapCause::Resume);
    expect(&mut resumed, 5..8).await;
}

#[tokio::test]
async fn a_stream_that_cannot_resume_begins_with_a_gap() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(|builder| builder).await;
    let here = session(&a, &["t", "u"]).await;
    let mut stream = here.stream(Some("nonsense")).unwrap();
    assert_eq!(gap(&mut stream).await, GapCause::Resume);
    let bookmark = stream.bookmark();
    publish_numbers(&a, "t", 0..1, 1).await;
    expect(&mut stream, 0..1).await;
    let latest = stream.bookmark();
    drop(stream);

    // What was queued meanwhile is there, and nothing is missing.
    publish_numbers(&a, "t", 1..2, 1).await;
    expect(&mut here.stream(Some(&latest)).unwrap(), 1..2).await;
    // Events that were not stored cannot be read again.
    assert_eq!(gap(&mut here.stream(Some(&bookmark)).unwrap()).await, GapCause::Link);

    // One of the subscriptions is not there. It resumes once it is made.
    store(&a, "u", 2..4).await;
    let elsewhere = session(&b, &["t"]).await;
    let mut stream = elsewhere.stream(Some(&latest)).unwrap();
    assert_eq!(gap(&mut stream).await, GapCause::Resume);
    elsewhere.subscribe(b.subscribe("u")).await.unwrap();
    expect(&mut stream, 2..4).await;
}

#[tokio::test]
async fn a_session_keeps_its_membership_of_a_group_between_streams() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b] = farm.nodes(|builder| builder).await;
    let session = Session::of(&b);
    session.subscribe(b.subscribe("t").group("g")).await.unwrap();
    store(&a, "t", 0..20).await;
    expect(&mut session.stream(None).unwrap(), 0..5).await;
    expect(&mut session.stream(None).unwrap(), 5..20).await;
}

#[tokio::test]
async fn a_cursor_resumes_a_stream_of_either_kind_at_another_node() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [a, b, c] = farm.nodes(|builder| builder).await;
    let (mut stream, _) = bounded(EventStream::subscribe(b.subscribe("t"))).await.unwrap();
    store(&a, "t", 0..20).await;
    expect(&mut stream, 0..8).await;
    let cursor = stream.cursor();

    let request = c.subscribe("t").start(mesh_node::Start::Cursor(cursor.clone()));
    expect(&mut bounded(EventStream::subscribe(request)).await.unwrap().0, 8..20).await;
    expect(&mut session(&c, &["t"]).await.stream(Some(&cursor.to_string())).unwrap(), 8..20).await;
}

#[tokio::test]
async fn every_kind_of_stream_ends_when_its_node_shuts_down() {
    let farm = Farm::new(DirectoryMode::Gossip);
    let [node] = farm.nodes(|builder| builder).await;
    let mut streams = vec![session(&node, &[] as &[&str]).await.stream(None).unwrap()];
    for request in [node.subscribe("t"), node.subscribe("t").group("g")] {
        streams.push(bounded(EventStream::subscribe(request)).await.unwrap().0);
    }
    node.shutdown().await;
    for mut stream in streams {
        assert!(bounded(stream.next()).await.is_none());
    }
}
