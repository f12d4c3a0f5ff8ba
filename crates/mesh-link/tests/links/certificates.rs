//! Certificates and trust that change under live links, and links between partners.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use mesh_identity::{Authority, Identity, Request};
use mesh_link::{Config, Endpoint, Features, Refusal};

use crate::handshake::refused;
use crate::support::*;

struct Site {
    dir: tempfile::TempDir,
    ca: Authority,
}

impl Site {
    fn new(realm: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { ca: Authority::init(&realm.parse().unwrap(), dir.path().join("ca")).unwrap(), dir }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes the folder `name`, over whatever it holds.
    fn issue(&self, name: &str, change: impl FnOnce(Request) -> Request) -> Identity {
        let _ = fs::remove_dir_all(self.path(name));
        self.ca
            .issue(&change(Request::new(name.parse().unwrap())))
            .unwrap()
            .write(self.path(name))
            .unwrap();
        Identity::load(self.path(name)).unwrap()
    }

    fn host(&self, name: &str) -> Host {
        Host::with(self.issue(name, |it| it), Config::default())
    }

    fn towards(&self, partner: &Site, gateway: &Identity) -> Identity {
        gateway.federated(partner.ca.realm(), &partner.path("ca/ca.pem")).unwrap()
    }
}

#[tokio::test]
async fn the_sink_can_refuse_a_node_whichever_end_dials() {
    let ca = authority("com.acme");
    let (mut a, mut unwanted) = (Host::new(&ca, "a"), Host::new(&ca, "unwanted"));
    refused(&unwanted, &mut a, Refusal::Rules, "there is no room").await;
    unwanted.failure().await;
    refused(&a, &mut unwanted, Refusal::Rules, "there is no room").await;
    let b = Host::new(&ca, "b");
    a.links.dial(&b.address).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_channel_outlasts_the_certificate_that_its_link_was_made_with() {
    let site = Site::new("com.acme");
    let old = site.issue("a", |it| it.ttl(Duration::from_secs(10)));
    let (end, a, b) = (old.claims().expires(), Host::with(old, Config::default()), site.host("b"));
    let mut channel = bounded(b.peer(&a).open_channel()).await.unwrap();
    let new = site.issue("a", |it| it);
    until(|| channel.remote.chain() == new.chain()).await;
    until(|| SystemTime::now() > end + Duration::from_secs(1)).await;
    echo(&mut channel, "still here".into()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn new_claims_make_a_new_link_and_no_event_is_lost() {
    let site = Site::new("com.acme");
    let a = Host::with(site.issue("a", |it| it.capability("old")), Config::default());
    let mut b = site.host("b");
    let (to_b, to_a, mut next) = (a.peer(&b), b.peer(&a), 0);
    a.links.dial(&b.address).await.unwrap();
    site.issue("a", |it| it.capability("new"));
    bounded(async {
        while !to_a
            .open_channel()
            .await
            .is_ok_and(|it| it.remote.claims().capabilities() == ["new"])
        {
            tokio::join!(send(&to_b, next..next + 50, 10), b.expect(next..next + 50));
            next += 50;
        }
    })
    .await;
    tokio::join!(send(&to_b, next..next + 50, 10), b.expect(next..next + 50));
    assert!(b.disconnection().await.to_string().contains("has new claims"));
}

#[tokio::test]
async fn a_revocation_closes_that_nodes_link_and_no_other() {
    let site = Site::new("com.acme");
    let [mut a, mut b, c] = ["a", "b", "c"].map(|name| site.host(name));
    b.links.dial(&a.address).await.unwrap();
    let mut channel = bounded(c.peer(&a).open_channel()).await.unwrap();
    site.ca.revoke(&"b".parse().unwrap()).unwrap();
    fs::copy(site.path("ca/crl.pem"), site.path("a/crl.pem")).unwrap();
    for host in [&mut a, &mut b] {
        assert!(host.disconnection().await.to_string().contains("\"b\" has been revoked"));
    }
    refused(&b, &mut a, Refusal::Certificate, "revoked").await;
    echo(&mut channel, "unharmed".into()).await.unwrap();
}

#[tokio::test]
async fn a_chain_that_comes_before_its_root_is_taken_up_once_the_root_does() {
    let site = Site::new("com.acme");
    let (a, b) = (site.issue("a", |it| it), site.host("b"));
    let host = Host::with(a.clone(), Config::default());
    let mut channel = bounded(b.peer(&host).open_channel()).await.unwrap();
    let site = Site { ca: site.ca.rotate(site.path("ca2")).unwrap(), dir: site.dir };
    let new = site.issue("a", |it| it);
    until(|| a.chain() == new.chain()).await;
    echo(&mut channel, "by the old chain".into()).await.unwrap();
    assert_ne!(channel.remote.chain(), new.chain());
    fs::copy(site.path("ca2/ca.pem"), site.path("b/ca.pem")).unwrap();
    until(|| channel.remote.chain() == new.chain()).await;
    echo(&mut channel, "by the new".into()).await.unwrap();
}

#[tokio::test]
async fn one_socket_serves_its_realm_and_its_partners_and_keeps_them_apart() {
    let [hub, one, two, unlisted] = ["com.hub", "org.one", "a.two", "org.unlisted"].map(Site::new);
    let gateway = |site: &Site| site.issue("gw", |it| it.role("gateway"));
    let own = gateway(&hub);
    let identities = [own.clone(), hub.towards(&one, &own), hub.towards(&two, &own)];
    let endpoint =
        Endpoint::bind("127.0.0.1:0".parse().unwrap(), &identities, Config::default()).unwrap();
    let [home, mut to_one, mut to_two] =
        identities.map(|it| Host::on(endpoint.clone(), &it, Features::default()));
    let partner = |site: &Site| Host::with(site.towards(&hub, &gateway(site)), Config::default());

    let (first, second) = (partner(&one), partner(&two));
    for (from, to) in [(&first, &mut to_one), (&second, &mut to_two)] {
        send(&from.peer(to), 0..3, 1).await;
        to.expect(0..3).await;
        assert_eq!(to.links.neighbours(), [from.id]);
    }
    assert!(home.links.status().is_empty());

    let error = partner(&unlisted).links.dial(&home.address).await.unwrap_err().to_string();
    assert!(error.contains("org.unlisted") && error.contains("as a partner"), "{error}");
    refused(
        &partner(&Site::new("org.one")),
        &mut to_one,
        Refusal::Certificate,
        "not signed by a CA",
    )
    .await;
    let demoted = one.towards(&hub, &gateway(&one));
    one.issue("gw", |it| it);
    demoted.reload().unwrap();
    refused(
        &Host::with(demoted, Config::default()),
        &mut to_one,
        Refusal::Certificate,
        "not a gateway",
    )
    .await;
}
