//! Certificates that change under a live link.
//!
//! TLS shows a chain once. A node that gets a new one proves it in a frame, so that the link and
//! all that is under way on it outlast the old one.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mesh_identity::Claims;
use mesh_wire::frame::FrameType;
use tokio::time::sleep;

use super::Link;
use crate::links::Shared;
use crate::{LinkError, Refusal};

const POLL_FILES: Duration = Duration::from_millis(500);

/// The system clock may jump, so a link never sleeps longer than this towards an expiry.
const LOOK_AT_CLOCK: Duration = Duration::from_secs(5);

/// Reloads the identity's files, and tells the links of every change, whoever made it.
pub(crate) async fn follow_identity(shared: Arc<Shared>) {
    let realm = shared.identity.claims().home();
    loop {
        sleep(POLL_FILES).await;
        if shared.identity.has_files() {
            let identity = shared.identity.clone();
            match tokio::task::spawn_blocking(move || identity.refresh()).await {
                Ok(Ok(true)) => tracing::info!(%realm, "reloaded the certificates"),
                Ok(Err(error)) => {
                    tracing::warn!(%realm, "the old certificates stay in use: {error}");
                }
                _ => {}
            }
        }
        let now = shared.identity.generation();
        shared.generation.send_if_modified(|known| std::mem::replace(known, now) != now);
    }
}

impl Link {
    /// Keeps the peer up to date with this node's chain, and ends the link once the peer's is no
    /// longer admitted.
    pub(super) async fn guard(&self, shared: &Shared) -> LinkError {
        let mut binding = [0; 32];
        if self
            .connection
            .export_keying_material(&mut binding, b"EXPORTER-mesh-certificate", &[])
            .is_err()
        {
            return LinkError::lost("TLS exports no keying material");
        }
        let (mut generations, mut proofs) = (shared.generation.subscribe(), self.proof.subscribe());
        // Either may have changed since TLS looked.
        if shared.identity.generation() > 0 {
            generations.mark_changed();
        }
        if proofs.borrow().is_some() {
            proofs.mark_changed();
        }
        let (mut shown, mut expires) = (Vec::new(), self.remote.claims().expires());
        loop {
            let left = expires.duration_since(SystemTime::now()).unwrap_or_default();
            tokio::select! {
                biased;
                Ok(()) = generations.changed() => {
                    let chain = shared.identity.chain();
                    if chain != shown {
                        self.control.push(FrameType::CERTIFICATE, &shared.identity.prove_certificate(&binding));
                        shown = chain;
                    }
                }
                Ok(()) = proofs.changed() => {}
                () = sleep(left.min(LOOK_AT_CLOCK)) => if SystemTime::now() < expires { continue; },
            }
            match self.review(shared, &binding) {
                Ok(claims) => expires = claims.expires(),
                Err(error) => return error,
            }
        }
    }

    fn review(&self, shared: &Shared, binding: &[u8]) -> Result<Claims, LinkError> {
        let (known, proof) = (self.remote.claims(), self.proof.borrow().clone());
        let chain =
            match proof.map(|proof| shared.identity.verify_certificate_proof(&proof, binding)) {
                Some(Ok(chain)) => chain,
                // Its root may yet arrive here. Until then the old chain holds the link, while it can.
                Some(Err(error)) => {
                    tracing::warn!(
                        "the latest certificate of {} is not admitted: {error}",
                        known.name()
                    );
                    self.remote.chain()
                }
                None => self.remote.chain(),
            };
        let admitted = shared.identity.admit(&chain, SystemTime::now());
        let claims = admitted.map_err(|error| Refusal::Certificate.because(error))?;
        if claims.id() != known.id() {
            return Err(Refusal::Claim.because(format!(
                "{} showed the certificate of {}",
                known.name(),
                claims.name()
            )));
        }
        if claims.same_except_expiry(known) {
            *self.remote.chain.lock() = chain;
        } else {
            // The layers above judge a node by what its link was made with.
            self.retire(&format!("the certificate of {} has new claims", known.name()));
        }
        Ok(claims)
    }
}
