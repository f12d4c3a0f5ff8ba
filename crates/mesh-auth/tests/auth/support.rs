use std::time::{Duration, SystemTime};

use mesh_auth::{Grant, Principal, Rules, Subject, TokenIssuer, TokenVerifier};
use mesh_identity::{Authority, Request};
use proptest::test_runner::{Config, RngSeed};

pub(crate) const NOW: u64 = 1_700_000_000;
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

pub(crate) fn grant() -> Grant {
    Grant::new("app").unwrap()
}

/// The token keys of one realm.
pub(crate) struct Keys {
    pub(crate) ca: Authority,
    pub(crate) public: Vec<u8>,
    pub(crate) issuer: TokenIssuer,
    pub(crate) verifier: TokenVerifier,
}

impl Keys {
    pub(crate) fn new(realm: &str) -> Self {
        let ca = Authority::generate(&realm.parse().unwrap()).unwrap();
        let node = ca.issue(&Request::new("a".parse().unwrap())).unwrap().identity().unwrap();
        let public = node.token_key().unwrap();
        let issuer = TokenIssuer::new(ca.realm().clone(), ca.token_signing_key());
        let verifier = TokenVerifier::new().trust(ca.realm().clone(), &public);
        Self { ca, public, issuer, verifier }
    }

    pub(crate) fn token(&self, grant: &Grant) -> String {
        self.issuer.issue(grant, at(NOW), HOUR).unwrap()
    }

    pub(crate) fn principal(&self, grant: &Grant) -> Principal {
        self.verifier.verify(&self.token(grant), at(NOW)).unwrap()
    }
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub(crate) fn rules(yaml: &str) -> Rules {
    serde_saphyr::from_str(yaml).unwrap()
}

pub(crate) fn node() -> Subject {
    Subject::new("com.acme".parse().unwrap())
}

/// Every name that consists of one to `depth` of these segments.
pub(crate) fn names(segments: &[&str], depth: usize) -> Vec<String> {
    let mut all: Vec<String> = segments.iter().map(|&segment| segment.into()).collect();
    if depth > 1 {
        for tail in names(segments, depth - 1) {
            all.extend(segments.iter().map(|head| format!("{head}.{tail}")));
        }
    }
    all
}
