//! Handles certificates that change or expire while a link is open.
//!
//! TLS presents a chain only once. A node that gets a new certificate proves it in a control frame,
//! so that the link and its traffic outlast the old certificate.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mesh_identity::Claims;
use mesh_wire::frame::FrameType;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::error::{LinkError, Refusal};
use crate::link::Link;
use crate::local::LocalNode;

/// The longest sleep while waiting for a certificate to expire, since the system clock may jump.
const CLOCK_CHECK: Duration = Duration::from_secs(5);

/// Sends this node's chain to the peer whenever it changes, and returns an error once the peer's
/// chain is no longer admitted. `proof` holds the peer's latest proof of a new certificate.
pub(super) async fn keep_current(
    link: &Link,
    local: &LocalNode,
    proof: &watch::Sender<Option<Bytes>>,
) -> LinkError {
    let mut binding = [0; 32];
    if link
        .connection
        .export_keying_material(&mut binding, b"EXPORTER-mesh-certificate", &[])
        .is_err()
    {
        return LinkError::lost("TLS exports no keying material");
    }
    let (mut generations, mut proofs) = (local.identity_changes(), proof.subscribe());
    // The identity may have changed since the TLS handshake, and a proof may have arrived already.
    if local.identity.generation() > 0 {
        generations.mark_changed();
    }
    if proofs.borrow().is_some() {
        proofs.mark_changed();
    }
    let (mut shown, mut expires) = (Vec::new(), link.remote.claims().expires());
    loop {
        let left = expires.duration_since(SystemTime::now()).unwrap_or_default();
        tokio::select! {
            biased;
            Ok(()) = generations.changed() => {
                let chain = local.identity.chain();
                if chain != shown {
                    link.control.push(FrameType::CERTIFICATE, &local.identity.prove_certificate(&binding));
                    shown = chain;
                }
            }
            Ok(()) = proofs.changed() => {}
            () = sleep(left.min(CLOCK_CHECK)) => if SystemTime::now() < expires { continue; },
        }
        let latest = proof.borrow().clone();
        match readmit(link, local, latest, &binding) {
            Ok(claims) => expires = claims.expires(),
            Err(error) => return error,
        }
    }
}

/// Admits the peer's latest chain again, and returns what it claims.
fn readmit(
    link: &Link,
    local: &LocalNode,
    proof: Option<Bytes>,
    binding: &[u8],
) -> Result<Claims, LinkError> {
    let known = link.remote.claims();
    let chain = match proof.map(|proof| local.identity.verify_certificate_proof(&proof, binding)) {
        Some(Ok(chain)) => chain,
        // The new certificate's root may not have reached this node yet. Until it does, the old
        // chain keeps the link open for as long as that is admitted.
        Some(Err(error)) => {
            tracing::warn!("the latest certificate of {} is not admitted: {error}", known.name());
            link.remote.chain()
        }
        None => link.remote.chain(),
    };
    let admitted = local.identity.admit(&chain, SystemTime::now());
    let claims = admitted.map_err(|error| Refusal::Certificate.because(error))?;
    if claims.id() != known.id() {
        return Err(Refusal::Claim.because(format!(
            "{} showed the certificate of {}",
            known.name(),
            claims.name()
        )));
    }
    if claims.same_except_expiry(known) {
        *link.remote.chain.lock() = chain;
    } else {
        // The layers above go by the claims that a link was made with, so new claims need a new
        // link.
        link.retire(&format!("the certificate of {} has new claims", known.name()));
    }
    Ok(claims)
}
