//! The SDK on connections that break.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use mesh_auth::Grant;
use mesh_client::{Client, GapCause, Message, Options, State};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Open,
    /// Requests pass, and answers do not.
    Deaf,
    Cut,
}

/// A TCP proxy in front of the site.
struct Wire {
    url: String,
    mode: watch::Sender<Mode>,
    _task: JoinSet<()>,
}

impl Wire {
    async fn to(site: &Site) -> Self {
        let (listener, node) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), site.server.local_address());
        let (url, (mode, modes)) =
            (format!("https://{}", listener.local_addr().unwrap()), watch::channel(Mode::Open));
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (mut cut, mut deaf) = (modes.clone(), modes.clone());
                connections.spawn(async move {
                    let (mut from_node, mut to_node) = TcpStream::connect(node).await.unwrap().into_split();
                    let (mut from_client, mut to_client) = client.into_split();
                    let answers = async {
                        tokio::select! {
                            biased;
                            _ = async { deaf.wait_for(|mode| *mode != Mode::Open).await.map(drop) } => std::future::pending().await,
                            _ = tokio::io::copy(&mut from_node, &mut to_client) => {}
                        }
                    };
                    tokio::select! {
                        biased;
                        _ = cut.wait_for(|mode| *mode == Mode::Cut) => {}
                        _ = tokio::io::copy(&mut from_client, &mut to_node) => {}
                        () = answers => {}
                    }
                });
            }
        });
        Self { url, mode, _task: task }
    }

    fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }
}

async fn connect(site: &Site, urls: &[&str], options: Options) -> Client {
    Client::connect(urls, options.token(&site.admin).ca(site.path("id"))).await.unwrap()
}

#[tokio::test]
async fn stored_events_are_sent_again_and_seen_once_and_others_are_not_sent_again() {
    let site = Site::new().await;
    let wire = Wire::to(&site).await;
    let client = connect(&site, &[&wire.url, &site.server.url()], Options::new()).await;
    let (mut events, mut witness) =
        (client.subscribe("t").await.unwrap(), site.realm.subscribe("*").await.unwrap());
    client.publish_message(stored("t", 0)).await.unwrap();
    client.publish_message(stored("t", 1)).await.unwrap();
    assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), 0);

    wire.set(Mode::Deaf);
    let once = client.publish_pipelined(Message::new("u", "0").unwrap()).await.unwrap();
    let mut acks = Vec::new();
    for n in 2..50 {
        acks.push(client.publish_pipelined(stored("t", n)).await.unwrap());
    }
    for _ in 0..51 {
        bounded(witness.recv()).await.unwrap().unwrap();
    }
    wire.set(Mode::Cut);
    assert_eq!(bounded(once).await.unwrap_err().code(), "connection_lost");
    for ack in acks {
        bounded(ack).await.unwrap();
    }
    client.publish_message(stored("t", 50)).await.unwrap();
    // There is no gap, since every event that the subscription has had was stored.
    for n in 1..=50 {
        assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), n);
    }
    assert_eq!(number(&bounded(witness.recv()).await.unwrap().unwrap()), 50);
    assert_eq!((client.stats().resent, client.stats().reconnects), (48, 1));
}

#[tokio::test]
async fn the_sdk_drops_a_double_whose_first_copy_came_on_an_earlier_connection() {
    let site = Site::new().await;
    let (out, back) = (Wire::to(&site).await, Wire::to(&site).await);
    let publisher = connect(&site, &[&out.url, &site.server.url()], Options::new()).await;
    let subscriber = connect(&site, &[&back.url, &site.server.url()], Options::new()).await;
    let mut events = subscriber.subscribe("t").await.unwrap();
    out.set(Mode::Deaf);
    let ack = publisher.publish_pipelined(stored("t", 0)).await.unwrap();
    assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), 0);
    back.set(Mode::Cut);
    out.set(Mode::Cut);
    assert_eq!(bounded(ack).await.unwrap().offset(), Some(1));
    publisher.publish_message(stored("t", 1)).await.unwrap();
    assert_eq!(
        (number(&bounded(events.recv()).await.unwrap().unwrap()), subscriber.stats().duplicates),
        (1, 1)
    );
}

#[tokio::test]
async fn a_silent_node_is_left_and_subscriptions_and_providers_follow() {
    let site = Site::new().await;
    let (wire, states) = (Wire::to(&site).await, Arc::new(Mutex::new(Vec::new())));
    let seen = states.clone();
    let options = Options::new().keep_alive(Duration::from_secs(2)).on_state(move |state| {
        seen.lock().unwrap().push(if let State::Connected(url) = state {
            url.clone()
        } else {
            "down".into()
        });
    });
    let client = connect(&site, &[&wire.url, &site.server.url()], options).await;
    let (mut events, mut provider) =
        (client.subscribe("t").await.unwrap(), client.serve("p").await.unwrap());
    site.realm.publish("t", "0").await.unwrap();
    bounded(events.recv()).await.unwrap().unwrap();
    wire.set(Mode::Deaf);
    assert_eq!(bounded(events.recv()).await.unwrap().unwrap_err().cause(), GapCause::Link);
    site.realm.publish("t", "1").await.unwrap();
    assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), 1);
    let call = tokio::spawn(site.realm.call("p", "").idempotent().timeout(HOUR).into_future());
    bounded(provider.recv()).await.unwrap().reply("again");
    assert_eq!(bounded(call).await.unwrap().unwrap(), "again");
    assert_eq!(states.lock().unwrap()[..3], [&wire.url, "down", &site.server.url()]);
}

#[tokio::test]
async fn publishes_give_up_in_time_and_a_subscription_never_does() {
    let site = Site::new().await;
    let wire = Wire::to(&site).await;
    let client =
        connect(&site, &[&wire.url], Options::new().retry_for(Duration::from_millis(50))).await;
    let mut events = client.subscribe("t").await.unwrap();
    wire.set(Mode::Cut);
    until(|| client.node().is_none()).await;
    assert_eq!(
        bounded(client.publish_message(stored("t", 0))).await.unwrap_err().code(),
        "unreachable"
    );
    assert_eq!(bounded(client.members()).await.unwrap_err().code(), "unreachable");
    site.publish("t", 1).await;
    wire.set(Mode::Open);
    bounded(events.recv()).await.unwrap().unwrap_err();
    assert_eq!(number(&bounded(events.recv()).await.unwrap().unwrap()), 1);
    client.publish_message(stored("t", 2)).await.unwrap();
}

#[tokio::test]
async fn a_call_whose_connection_breaks_is_made_again_only_if_it_is_idempotent() {
    let site = Site::new().await;
    let (wire, mut provider) = (Wire::to(&site).await, site.realm.serve("p").await.unwrap());
    let client = connect(&site, &[&wire.url, &site.server.url()], Options::new()).await;
    let once = tokio::spawn(client.call("p", "once").timeout(HOUR).into_future());
    let again = tokio::spawn(client.call("p", "again").timeout(HOUR).idempotent().into_future());
    let _held = (bounded(provider.recv()).await, bounded(provider.recv()).await);
    wire.set(Mode::Cut);
    assert_eq!(bounded(once).await.unwrap().unwrap_err().code(), "connection_lost");
    let request = bounded(provider.recv()).await.unwrap();
    assert_eq!(request.payload(), "again");
    request.reply("done");
    assert_eq!(bounded(again).await.unwrap().unwrap(), "done");
}

#[tokio::test]
async fn streams_end_with_their_token_unless_the_client_can_fetch_another() {
    let site = Site::new().await;
    let brief = token_of(
        &site.ca,
        &Grant::new("c").unwrap().admin(),
        SystemTime::now(),
        Duration::from_secs(5),
    );
    let (tokens, fetched) = ([brief.clone(), site.admin.clone()], AtomicU64::new(0));
    let fetch = move || {
        std::future::ready(Ok::<_, String>(
            tokens[fetched.fetch_add(1, Relaxed).min(1) as usize].clone(),
        ))
    };
    let (fixed, renewing) = (
        site.client_with(Options::new().token(brief)).await,
        site.client_with(Options::new().token_with(fetch)).await,
    );
    let (mut ending, mut provider) =
        (fixed.subscribe("t").await.unwrap(), fixed.serve("p").await.unwrap());
    let mut lasting = renewing.subscribe("t").await.unwrap();
    assert!(bounded(ending.recv()).await.is_none() && bounded(provider.recv()).await.is_none());
    assert_eq!(ending.error().unwrap().code(), "token_expired");
    assert_eq!(provider.close().await.unwrap_err().code(), "token_expired");
    assert_eq!(fixed.publish_message(stored("t", 0)).await.unwrap_err().code(), "token_expired");
    renewing.publish_message(stored("t", 1)).await.unwrap();
    bounded(lasting.recv()).await.unwrap().unwrap_err();
    assert_eq!(number(&bounded(lasting.recv()).await.unwrap().unwrap()), 1);
}

#[tokio::test]
async fn what_was_on_its_way_to_a_member_whose_connection_breaks_is_dealt_again() {
    let site = Site::new().await;
    let wire = Wire::to(&site).await;
    let client = connect(&site, &[&wire.url], Options::new()).await;
    let mut cut_off = client.subscribe("t").group("g").await.unwrap();
    site.realm.publish_all((0..40).map(|n| stored("t", n)).collect()).await.unwrap();
    assert_eq!(number(bounded(cut_off.peek()).await.unwrap().as_ref().unwrap()), 0);

    wire.set(Mode::Cut);
    let mut other = site.realm.subscribe("t").group("g").await.unwrap();
    let mut numbers = Vec::new();
    while numbers.len() < 40 {
        numbers.push(number(&bounded(other.recv()).await.unwrap().unwrap()));
    }
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..40));
}

#[tokio::test]
async fn a_member_that_is_dropped_says_what_it_has_had() {
    let site = Site::new().await;
    let client = site.client().await;
    site.realm.publish_all((0..40).map(|n| stored("t", n)).collect()).await.unwrap();
    let mut numbers = Vec::new();
    while numbers.len() < 40 {
        let member = client.subscribe("t").group("g").start(mesh_client::Start::Beginning);
        numbers.push(number(&bounded(member.await.unwrap().recv()).await.unwrap().unwrap()));
    }
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..40));
}
