//! Builds the state of a federated identity.

use std::path::PathBuf;
use std::sync::Arc;

use mesh_tls::PemText;
use mesh_wire::Realm;

use super::Identity;
use crate::admission::{Admission, Federation};
use crate::state::State;
use crate::trust::Trust;
use crate::{Error, KeyPin, Result};

/// What a federated identity is made from: the gateway's own identity, and its partner's realm and
/// roots file.
pub(crate) struct Partnership {
    pub(crate) member: Identity,
    pub(crate) partner: Realm,
    pub(crate) roots: PathBuf,
}

impl Partnership {
    pub(crate) fn read_roots(&self) -> Result<Arc<Trust>> {
        let text = PemText::read(&self.roots, "give the ca.pem of the partner's realm")?;
        let crls = Some(&text).filter(|text| text.as_str().contains("BEGIN X509 CRL"));
        Trust::new(self.partner.clone(), &text, crls, &[]).map(Arc::new)
    }

    pub(crate) fn state(&self, theirs: Arc<Trust>, pins: Vec<KeyPin>) -> Result<State> {
        let member = self.member.state();
        let own_admission = member.admission.clone();
        let federation =
            Federation::new(member.claims.realm(), own_admission, &self.partner, theirs, pins)?;
        // The role is not checked here. A node that is no longer a gateway still follows its files,
        // and its peers refuse it.
        let claims = federation.rewrite(member.claims.clone()).map_err(Error::crypto)?;
        State::new(
            claims,
            member.key.clone(),
            member.trust.clone(),
            Admission::Federation(federation),
            None,
        )
    }
}
