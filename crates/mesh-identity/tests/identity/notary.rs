use mesh_identity::Identity;

use crate::support::{OUTSIDE, authority, expired, node, outsider};

fn believes(verifier: &Identity, signer: &Identity) -> bool {
    let (notary, id) = (signer.notary(), signer.claims().id());
    verifier.notary().verify(id, &notary.credential(), "p", b"m", &notary.sign("p", b"m"))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn a_signature_holds_only_for_its_signer_purpose_and_message() {
    let ca = authority("com.acme");
    let (a, b) = (node(&ca, "a"), node(&ca, "b"));
    let (id, credential) = (a.claims().id(), a.notary().credential());
    let (signature, notary) = (a.notary().sign("swim", b"record"), b.notary());
    assert!(notary.verify(id, &credential, "swim", b"record", &signature));
    assert!(!notary.verify(id, &credential, "kad", b"record", &signature));
    assert!(!notary.verify(id, &credential, "swim", b"Record", &signature));
    assert!(!notary.verify(id, &credential, "swimr", b"ecord", &signature));
    assert!(!notary.verify(id, &credential, "swim", b"record", b""));
    assert!(!notary.verify(id, &notary.credential(), "swim", b"record", &signature));
    assert!(!notary.verify(b.claims().id(), &credential, "swim", b"record", &signature));
}

#[test]
fn a_signer_that_would_not_be_admitted_is_not_believed() {
    let ca = authority("com.acme");
    let a = node(&ca, "a");
    assert!(believes(&a, &node(&ca, "b")));
    assert!(!believes(&a, &node(&authority("com.acme"), "b")));
    assert!(!believes(&a, &node(&authority("com.other"), "b")));
    assert!(!believes(&a, &ca.issue(&expired("b")).unwrap().identity().unwrap()));
}

#[test]
fn every_kind_of_key_can_sign() {
    for kind in OUTSIDE {
        assert!(believes(&outsider("rsa"), &outsider(kind)), "{kind}");
    }
}

#[test]
fn a_credential_may_grow_at_its_end_but_not_be_cut_or_huge() {
    let a = node(&authority("com.acme"), "a");
    let (notary, id) = (a.notary(), a.claims().id());
    let (credential, signature) = (notary.credential(), notary.sign("p", b"m"));
    let good = |credential: &[u8]| notary.verify(id, credential, "p", b"m", &signature);
    assert!(good(&[&credential[..], b"later"].concat()));
    assert!(!good(&[&credential[..], &[0; 20_000]].concat()));
    assert!((0..credential.len()).all(|len| !good(&credential[..len])));
    assert!(!good(&[0]) && !good(&[0xfd; 64]));
}

#[test]
fn credentials_signatures_and_secrets_have_fixed_bytes() {
    let node = outsider("ed25519");
    let mut credential = vec![2];
    for der in node.chain() {
        credential.push(0xfb);
        credential.extend(u16::try_from(der.len()).unwrap().to_le_bytes());
        credential.extend(der.iter());
    }
    assert_eq!(node.notary().credential(), credential);
    assert_eq!(
        [hex(&node.notary().sign("purpose", b"message")), hex(&node.derive_secret("purpose"))],
        [
            "29ae963942d609dc48963bd7250a2c9918ac6b96099c278410c87201694ed0927edbe875370dea33f8f80ba837484877defb23742b9ab6e12a391f9aa4a11a0d",
            "6f77be25c85738200b437abdb7c3fd40d9fffc929aa35a16ed5773a083c9e0b1"
        ]
    );
}

#[test]
fn a_secret_differs_by_key_and_by_purpose() {
    let ca = authority("com.acme");
    let a = node(&ca, "a");
    assert_ne!(a.derive_secret("one"), a.derive_secret("two"));
    assert_ne!(a.derive_secret("one"), node(&ca, "a").derive_secret("one"));
}
