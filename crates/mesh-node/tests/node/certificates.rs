//! The life of certificates under running nodes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use mesh_node::identity::{Authority, KeyPin, Request};
use mesh_node::{Identity, Node, NodeBuilder};

use crate::support::*;

const DAY: Duration = Duration::from_secs(86_400);

struct Site {
    dir: tempfile::TempDir,
    ca: Authority,
}

impl Site {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self {
            ca: Authority::init(&"com.acme".parse().unwrap(), dir.path().join("ca")).unwrap(),
            dir,
        }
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

    /// Copies a file, and waits until the running node has read it.
    async fn give(&self, file: &str, node: &Identity) {
        let (before, from) = (node.generation(), self.path(file));
        fs::copy(&from, self.path(node.claims().name().as_str()).join(from.file_name().unwrap()))
            .unwrap();
        until(|| node.generation() > before).await;
    }
}

fn builder(identity: &Identity) -> NodeBuilder {
    let patient = Duration::from_secs(60);
    Node::builder(identity.clone())
        .join_timeout(patient)
        .configure(|realm| realm.confirm_timeout = patient)
}

async fn join(identity: &Identity, seed: &Node) -> Node {
    start(builder(identity).seed(seed.local_address())).await
}

/// Why `identity` gets no link to `node`.
async fn refusal(identity: &Identity, node: &Node) -> String {
    use mesh_link::{Attachment, Endpoint};
    let endpoint = Endpoint::bind(
        "127.0.0.1:0".parse().unwrap(),
        std::slice::from_ref(identity),
        Default::default(),
    )
    .unwrap();
    let (links, _inbox) =
        endpoint.attach(Attachment::new(identity.claims().realm().clone())).unwrap();
    links.dial(&node.local_address().to_string()).await.unwrap_err().to_string()
}

/// Runs `change` while events flow from one node to the other and a call between them stays open.
async fn undisturbed(from: &Node, to: &Node, change: impl Future<Output = ()>) {
    let (mut events, mut provider) =
        (subscribe(to, "numbers").await, bounded(to.serve("slow")).await.unwrap());
    let call = from.call("slow", "").timeout(Duration::from_secs(300));
    let answer = async {
        let request = bounded(provider.recv()).await.unwrap();
        let flow = async {
            for n in 0.. {
                publish_numbers(from, "numbers", n..n + 1, 10).await;
                expect_numbers(&mut events, n..n + 1).await;
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! { () = flow => {} () = change => {} }
        request.reply("done");
    };
    tokio::join!(call.into_future(), answer).0.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_rotation_of_the_ca_loses_no_event_and_breaks_no_call() {
    let mut site = Site::new();
    let [a, b, left_behind] = ["a", "b", "c"].map(|name| site.issue(name, |it| it));
    let first = start(builder(&a)).await;
    let (second, third) = (join(&b, &first).await, join(&left_behind, &first).await);
    let rotation = async {
        site.ca = site.ca.rotate(site.path("ca2")).unwrap();
        for node in [&a, &b, &left_behind] {
            site.give("ca2/ca.pem", node).await;
        }
        for node in [&a, &b] {
            let new = site.issue(node.claims().name().as_str(), |it| it);
            until(|| node.chain() == new.chain()).await;
        }
        subscribe(&first, "signed.with.the.new.key").await;
        assert_eq!((a.token_key(), third.links().is_empty()), (left_behind.token_key(), false));
        assert!(site.ca.retire_others().unwrap());
        for node in [&a, &b] {
            site.give("ca2/ca.pem", node).await;
        }
        until(|| third.links().is_empty()).await;
    };
    undisturbed(&second, &first, rotation).await;
    assert!(refusal(&left_behind, &first).await.contains("not signed by a CA"));
    let newcomer = join(&site.issue("d", |it| it), &second).await;
    until(|| alive(&newcomer) == 3).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renewer_renews_members_and_itself_and_the_root_still_revokes() {
    let site = Site::new();
    site.ca
        .issue_intermediate("renewer".parse().unwrap(), 90 * DAY)
        .unwrap()
        .write(site.path("renewer"))
        .unwrap();
    // The certificates are due for renewal from the start, and expire during the test.
    let end = SystemTime::now() + Duration::from_secs(15);
    let [a, b] = ["a", "b"].map(|name| site.issue(name, |it| it.valid_from(end - DAY).ttl(DAY)));
    let young = site.issue("young", |it| it);
    let first =
        start(builder(&a).configure(|realm| realm.renewer = Some(site.path("renewer")))).await;
    let (second, _third) = (join(&b, &first).await, join(&young, &first).await);
    undisturbed(&second, &first, until(|| SystemTime::now() > end + Duration::from_secs(1))).await;
    for name in ["a", "b"] {
        assert!(Identity::load(site.path(name)).unwrap().claims().expires() > end + DAY / 2);
    }
    assert_eq!(young.generation(), 0);
    let newcomer = join(&site.issue("d", |it| it), &second).await;
    until(|| alive(&newcomer) == 4).await;

    site.ca.revoke(b.claims().name()).unwrap();
    site.give("ca/crl.pem", &a).await;
    until(|| first.links().iter().all(|link| link.id != b.claims().id())).await;
    assert!(refusal(&b, &first).await.contains("revoked"));
    assert!(first.links().iter().any(|link| link.id == young.claims().id()));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_pinned_gateway_joins() {
    let site = Site::new();
    let [pinned, other] = ["pinned", "other"].map(|name| site.issue(name, |it| it.role("gateway")));
    let a = site.issue("a", |it| it);
    a.pin_gateways([KeyPin::of_file(site.path("pinned")).unwrap()]).unwrap();
    let node = start(builder(&a)).await;
    assert!(refusal(&other, &node).await.contains("not pinned"));
    let _gateway = join(&pinned, &node).await;
    until(|| alive(&node) == 2).await;
}

/// A root, an intermediate, and under that two keys for "a" and one for "b", in cert-manager's names.
const OPENSSL: &str = r#"
set -e
key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
ca='-addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign'
new='openssl req -x509 -config /dev/null'
$new $key $ca -subj /CN=root -keyout root.key -out root.crt
$new $key $ca -subj /CN=middle -CA root.crt -CAkey root.key -keyout middle.key -out middle.crt
for folder in a a2 b; do
    mkdir $folder
    $new -newkey rsa:2048 -nodes -subj /CN=$folder -CA middle.crt -CAkey middle.key \
        -addext subjectAltName=URI:spiffe://org.outside/node/${folder%2} \
        -keyout $folder/tls.key -out $folder/tls.crt
    cat middle.crt >> $folder/tls.crt
    cp root.crt $folder/ca.crt
done
"#;

fn shell(dir: &Path, script: &str) {
    let output = Command::new("sh").args(["-c", script]).current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_chain_that_openssl_made_with_an_intermediate_is_replaced_under_a_live_link() {
    let dir = tempfile::tempdir().unwrap();
    shell(dir.path(), OPENSSL);
    let [a, next, b] = ["a", "a2", "b"].map(|name| Identity::load(dir.path().join(name)).unwrap());
    let first = start(builder(&a)).await;
    let second = join(&b, &first).await;
    let replace = async {
        shell(dir.path(), "cp a2/* a");
        until(|| a.chain() == next.chain()).await;
    };
    undisturbed(&first, &second, replace).await;
    second.shutdown().await;
    let again = join(&b, &first).await;
    until(|| alive(&again) == 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_realm_with_compression_carries_events_and_calls() {
    let realm = TestRealm::new(Default::default());
    let [a, b] = realm.nodes_with(|node| node.configure(|realm| realm.compression = true)).await;
    let mut events = subscribe(&b, "t").await;
    undisturbed(&a, &b, async {
        publish_numbers(&a, "t", 0..100, 2000).await;
        expect_numbers(&mut events, 0..100).await;
    })
    .await;
    assert!(b.links()[0].bytes_saved > 100_000);
}
