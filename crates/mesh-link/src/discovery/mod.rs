//! Finding nodes without seeds. All of it only suggests whom to dial: the handshake decides.

mod known;
mod mdns;
mod suggestions;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use mesh_wire::Realm;
use tokio::time::sleep;

use self::suggestions::Suggestions;
use crate::links::Shared;
use crate::{DnsError, DnsResolver, dns};

/// How a node finds others, beside its seeds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Discovery {
    /// Dial the targets of the SRV records at `_mesh._udp.DOMAIN`. Default false.
    pub dns: bool,
    /// That domain. Default: the realm reversed, as `plant.acme.com` for `com.acme.plant`.
    pub domain: Option<String>,
    /// Whom to ask for them. Default: the system's nameservers.
    pub nameserver: Option<SocketAddr>,
    /// Announce this node as `_mesh._udp.local`, and dial the others that do. Default false.
    pub mdns: bool,
    /// Keep some peers' addresses on disk, and dial them after a restart. Default true.
    pub remember: bool,
}

impl Default for Discovery {
    fn default() -> Self {
        Self { dns: false, domain: None, nameserver: None, mdns: false, remember: true }
    }
}

/// Why discovery cannot start.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("discovery: {0}")]
pub struct DiscoveryError(String);

impl From<DnsError> for DiscoveryError {
    fn from(error: DnsError) -> Self {
        Self(error.to_string())
    }
}

impl Discovery {
    /// Checks the settings, and asks nobody.
    pub fn validate(&self) -> Result<(), DiscoveryError> {
        if !self.dns && (self.domain.is_some() || self.nameserver.is_some()) {
            return Err(DiscoveryError("`domain` and `nameserver` need `dns: true`".into()));
        }
        Ok(self.domain.iter().try_for_each(|domain| dns::absolute(domain).map(drop))?)
    }

    pub(crate) fn start(
        &self,
        shared: &Arc<Shared>,
        folder: Option<&Path>,
    ) -> Result<(), DiscoveryError> {
        self.validate()?;
        if self.dns {
            let name = self.service(shared.identity.claims().realm());
            dns::absolute(&name)?;
            shared.spawn(follow_srv(shared.clone(), DnsResolver::new(self.nameserver)?, name));
        }
        if self.mdns {
            mdns::start(shared)?;
        }
        if let Some(folder) = folder.filter(|_| self.remember) {
            shared
                .tasks
                .spawn_on(known::keep(shared.clone(), folder.join("peers")), &shared.runtime);
        }
        Ok(())
    }

    fn service(&self, realm: &Realm) -> String {
        let reversed = || realm.as_str().rsplit('.').collect::<Vec<_>>().join(".");
        format!("_mesh._udp.{}", self.domain.clone().unwrap_or_else(reversed))
    }
}

async fn follow_srv(shared: Arc<Shared>, resolver: DnsResolver, name: String) {
    let (mut suggestions, mut backoff) = (Suggestions::default(), shared.config.backoff());
    let (realm, mut reported) = (shared.identity.claims().realm().clone(), None);
    loop {
        let found = resolver.srv(&name).await;
        let problem = match &found {
            Ok(found) => found.is_empty().then(|| format!("{name} has no SRV records")),
            Err(error) => Some(error.to_string()),
        };
        if let Some(problem) = problem.as_ref().filter(|_| problem != reported) {
            tracing::warn!(%realm, "DNS names no node, and will be asked again: {problem}");
        }
        reported = problem;
        // While the nameserver is out of reach, its last answer stands.
        if let Ok(found) = found {
            suggestions.set(found.into_iter().map(|address| (address, None)));
        }
        suggestions.dial(&shared).await;
        let alone = shared.book.lock().links.is_empty();
        sleep(backoff.next_delay() * if alone { 1 } else { 3 }).await;
    }
}
