//! The ingress in front of a real realm, with no protocol adapter.

#![allow(clippy::unwrap_used, reason = "a failed step of the set-up should fail the test")]

use std::cell::Cell;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use mesh_auth::{Action, ApiKeys, Grant, TokenIssuer};
use mesh_identity::{Authority, Request};
use mesh_ingress::{
    Backlog, Caller, Credential, CredentialCache, ErrorKind, Ingress, Limits, Pacer, Tickets,
    TrustStore,
};
use mesh_link::Endpoint;
use mesh_pubsub::{Message, PubSub};
use tokio_util::sync::CancellationToken;

const HOUR: Duration = Duration::from_secs(3600);

struct Site {
    ca: Authority,
    realm: PubSub,
    ingress: Ingress,
    shutdown: CancellationToken,
    /// An API key of the client `meter`, which is in `keys.jsonl` in the folder.
    key: String,
    folder: tempfile::TempDir,
}

fn grant(client: &str) -> Grant {
    Grant::new(client).unwrap().allow(Action::Publish, "home.**".parse().unwrap())
}

/// Fails a test that would otherwise hang.
async fn bounded<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(40), future).await.expect("still waiting after 40 s")
}

impl Site {
    /// Each client may have two streams, and three events in a batch.
    async fn new() -> Self {
        let ca = Authority::generate(&"com.acme".parse().unwrap()).unwrap();
        let ids = [ca.issue(&Request::new("n1".parse().unwrap())).unwrap().identity().unwrap()];
        let address = "127.0.0.1:0".parse().unwrap();
        let endpoint = Endpoint::bind(address, &ids, Default::default()).unwrap();
        let realm = Box::pin(PubSub::start(&endpoint, &ids[0], Default::default())).await.unwrap();

        let (folder, mut keys) = (tempfile::tempdir().unwrap(), ApiKeys::default());
        let key = keys.issue(ca.realm().clone(), grant("meter"), SystemTime::now(), None, [7; 32]);
        let path = folder.path().join("keys.jsonl");
        std::fs::write(&path, keys.render()).unwrap();
        let trust = TrustStore::new(&ids).with_api_keys(&path).unwrap();

        let (mut limits, shutdown) = (Limits::default(), CancellationToken::new());
        (limits.max_client_streams, limits.max_batch) = (2, 3);
        let ingress = Ingress::new(vec![realm.clone()], &trust, limits, shutdown.clone());
        tokio::spawn(ingress.clone().watch(trust));
        Self { ca, realm, ingress, shutdown, key: key.unwrap(), folder }
    }

    fn token(&self, client: &str) -> String {
        let issuer = TokenIssuer::new(self.ca.realm().clone(), self.ca.token_signing_key());
        issuer.issue(&grant(client), SystemTime::now(), HOUR).unwrap()
    }

    fn caller(&self, client: &str) -> Caller {
        self.ingress.authenticate(Credential::bearer(self.token(client))).unwrap()
    }
}

#[tokio::test]
async fn a_bad_credential_is_refused_and_counted() {
    let site = Site::new().await;
    assert_eq!(site.caller("a").principal().client(), "a");
    let error = site.ingress.authenticate(Credential::bearer("nonsense")).unwrap_err();
    assert_eq!((error.kind(), error.code()), (ErrorKind::Unauthenticated, "invalid_token"));
    assert_eq!(site.ingress.refused_credentials(), 1);
    assert!(!format!("{:?}", Credential::bearer("secret")).contains("secret"));
}

#[tokio::test]
async fn a_connections_cache_serves_only_the_credential_that_filled_it() {
    let (site, cache, parsed) = (Site::new().await, CredentialCache::default(), Cell::new(0));
    let client_of = |token: &str| {
        let parse = || {
            parsed.set(parsed.get() + 1);
            Ok(Credential::bearer(token))
        };
        let caller = site.ingress.authenticate_cached(&cache, Some(token.as_bytes()), parse);
        (caller.ok().map(|caller| caller.principal().client().to_owned()), parsed.get())
    };
    let (a, b) = (site.token("a"), site.token("b"));
    assert_eq!(client_of(&a), (Some("a".into()), 1));
    assert_eq!(client_of(&a), (Some("a".into()), 1));
    assert_eq!(client_of("nonsense"), (None, 2));
    assert_eq!(client_of(&b), (Some("b".into()), 3));
}

#[tokio::test]
async fn revoking_a_key_ends_its_stream_and_its_tickets() {
    let site = Site::new().await;
    let caller = site.ingress.authenticate(Credential::bearer(&site.key)).unwrap();
    let (stream, tickets) =
        (caller.open_stream().unwrap(), Tickets::new(site.ingress.clone(), HOUR));
    let ticket = tickets.issue(&caller).unwrap();
    assert_eq!(tickets.redeem(&ticket).unwrap().0.principal().client(), "meter");

    std::fs::remove_file(site.folder.path().join("keys.jsonl")).unwrap();
    assert_eq!(bounded(stream).await.code(), "invalid_token");
    assert_eq!(tickets.redeem(&ticket).unwrap_err().code(), "invalid_token");
    assert_eq!(site.ingress.refused_credentials(), 0);
}

#[tokio::test]
async fn streams_and_tickets_are_limited_for_each_client_and_streams_end_at_shutdown() {
    let site = Site::new().await;
    let (first, _second) = (site.caller("a").open_stream(), site.caller("a").open_stream());
    assert_eq!(site.caller("a").open_stream().err().unwrap().kind(), ErrorKind::LimitReached);
    assert!(site.caller("b").open_stream().is_ok());

    let tickets = Tickets::new(site.ingress.clone(), HOUR);
    let issued = ["a", "a", "a", "b"].map(|client| tickets.issue(&site.caller(client)).is_ok());
    assert_eq!(issued, [true, true, false, true]);

    site.shutdown.cancel();
    assert_eq!(bounded(first.unwrap()).await.kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_batch_with_one_refused_event_publishes_nothing() {
    let site = Site::new().await;
    let (caller, mut events) = (site.caller("a"), site.realm.subscribe("**").await.unwrap());
    let batch =
        |topics: &'static [&str]| topics.iter().map(|it| Ok(Message::new(*it, "").unwrap()));

    let error = caller.publish_all(batch(&["home.a", "office.b"])).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Forbidden);
    assert!(error.detail().starts_with("event 1: "), "{error}");
    let error = caller.publish_all(batch(&["home.a"; 4])).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);

    caller.publish_all(batch(&["home.c"])).await.unwrap();
    assert_eq!(bounded(events.recv()).await.unwrap().unwrap().topic(), "home.c");
}

#[tokio::test]
async fn a_pacer_waits_until_its_last_chunk_is_dropped() {
    let mut pacer = Pacer::new(Backlog::default());
    let chunk = pacer.track(vec![1, 2, 3]);
    let mut ready = std::pin::pin!(pacer.ready());
    assert!((&mut ready).now_or_never().is_none());
    drop(chunk);
    bounded(ready).await;
}
