use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mesh_identity::{Authority, Identity, Request};
use tempfile::TempDir;

pub(crate) const DAY: Duration = Duration::from_secs(86_400);
/// The kinds of key that the outside CA has signed.
pub(crate) const OUTSIDE: [&str; 3] = ["ed25519", "rsa", "p384"];

pub(crate) fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

pub(crate) fn authority(realm: &str) -> Authority {
    Authority::generate(&realm.parse().unwrap()).unwrap()
}

pub(crate) fn request(name: &str) -> Request {
    Request::new(name.parse().unwrap())
}

/// Good for the first day of the year 2000.
pub(crate) fn expired(name: &str) -> Request {
    request(name).valid_from(at(946_684_800)).ttl(DAY)
}

pub(crate) fn node(authority: &Authority, name: &str) -> Identity {
    authority.issue(&request(name)).unwrap().identity().unwrap()
}

pub(crate) fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/identity/fixtures").join(name))
        .unwrap()
}

/// A node of the realm `org.outside`, whose certificates OpenSSL made.
pub(crate) fn outsider(kind: &str) -> Identity {
    let [cert, key] = ["pem", "key"].map(|ending| fixture(&format!("{kind}.{ending}")));
    Identity::from_pem(cert, key, fixture("root.pem")).unwrap()
}

/// A CA of `com.acme` in the folder `ca`, with its nodes' folders beside it.
pub(crate) struct Site {
    root: TempDir,
    pub(crate) ca: Authority,
}

impl Site {
    pub(crate) fn new(nodes: &[&str]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let ca = Authority::init(&"com.acme".parse().unwrap(), root.path().join("ca")).unwrap();
        for name in nodes {
            ca.issue(&request(name)).unwrap().write(root.path().join(name)).unwrap();
        }
        Self { root, ca }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn copy(&self, from: &str, to: &str) {
        self.write(to, self.read(from));
    }

    pub(crate) fn issue(&self, request: &Request, folder: &str) -> Identity {
        self.ca.issue(request).unwrap().write(self.path(folder)).unwrap();
        self.load(folder).unwrap()
    }

    pub(crate) fn load(&self, name: &str) -> mesh_identity::Result<Identity> {
        Identity::load(self.path(name))
    }

    /// Every file and folder, with its contents.
    pub(crate) fn snapshot(&self) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
        let (mut found, mut pending) = (BTreeMap::new(), vec![self.path("")]);
        while let Some(path) = pending.pop() {
            pending.extend(fs::read_dir(&path).into_iter().flatten().map(|e| e.unwrap().path()));
            found.insert(path.clone(), fs::read(path).ok());
        }
        found
    }
}

/// Asserts a failure whose message is one line and has all of `words`.
#[track_caller]
pub(crate) fn fails<T: Debug, E: Display>(result: Result<T, E>, words: &[&str]) {
    let message = result.unwrap_err().to_string();
    assert!(!message.contains(char::is_control), "{message:?}");
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks some of {words:?}");
}

/// Whether `judge` admits the chain of `other` now.
pub(crate) fn admits(
    judge: &Identity,
    other: &Identity,
) -> Result<mesh_identity::Claims, mesh_identity::AdmitError> {
    judge.admit(&other.chain(), SystemTime::now())
}

/// Refreshes as a node does, until there is something to report.
pub(crate) fn refreshed(identity: &Identity) -> mesh_identity::Result<()> {
    for _ in 0..600 {
        if identity.refresh()? {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("nothing was reloaded");
}

pub(crate) fn chain(pem: &str) -> Vec<mesh_identity::CertificateDer<'static>> {
    rustls_pki_types::pem::PemObject::pem_slice_iter(pem.as_bytes()).map(Result::unwrap).collect()
}
