//! Finds nodes without seeds. Discovery only suggests whom to dial: the handshake decides who is
//! admitted.

mod mdns;
mod peer_file;
mod suggestions;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use mesh_wire::Realm;
use tokio::time::sleep;

use self::suggestions::Suggestions;
use crate::bootstrap::Bootstrap;
use crate::dns::{self, DnsError, DnsResolver};
use crate::tasks::Tasks;

/// How a node finds others, beside its seeds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Discovery {
    /// Dial the targets of the SRV records at `_mesh._udp.DOMAIN`. Default false.
    pub dns: bool,
    /// The `DOMAIN` for `dns`. Default: the realm reversed, as `plant.acme.com` for
    /// `com.acme.plant`.
    pub domain: Option<String>,
    /// The nameserver to ask for the SRV records. Default: the system's nameservers.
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
    /// Checks the settings, without sending any query.
    pub fn validate(&self) -> Result<(), DiscoveryError> {
        if !self.dns && (self.domain.is_some() || self.nameserver.is_some()) {
            return Err(DiscoveryError("`domain` and `nameserver` need `dns: true`".into()));
        }
        Ok(self.domain.iter().try_for_each(|domain| dns::absolute(domain).map(drop))?)
    }

    pub(crate) fn start(
        &self,
        bootstrap: &Arc<Bootstrap>,
        tasks: &Tasks,
        folder: Option<&Path>,
    ) -> Result<(), DiscoveryError> {
        self.validate()?;
        if self.dns {
            let name = self.service(bootstrap.local.realm());
            dns::absolute(&name)?;
            tasks.spawn(follow_srv(bootstrap.clone(), DnsResolver::new(self.nameserver)?, name));
        }
        if self.mdns {
            mdns::start(bootstrap, tasks).map_err(DiscoveryError)?;
        }
        if let Some(folder) = folder.filter(|_| self.remember) {
            tasks.spawn_tracked(peer_file::keep(
                bootstrap.clone(),
                tasks.clone(),
                folder.join("peers"),
            ));
        }
        Ok(())
    }

    fn service(&self, realm: &Realm) -> String {
        let reversed = || realm.as_str().rsplit('.').collect::<Vec<_>>().join(".");
        format!("_mesh._udp.{}", self.domain.clone().unwrap_or_else(reversed))
    }
}

/// Looks up the SRV records at `name` again and again, and dials their targets.
async fn follow_srv(bootstrap: Arc<Bootstrap>, resolver: DnsResolver, name: String) {
    let (mut suggestions, mut backoff) = (Suggestions::default(), bootstrap.local.config.backoff());
    let (realm, mut reported) = (bootstrap.local.realm().clone(), None);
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
        // While the nameserver cannot be reached, its last answer stays in use.
        if let Ok(found) = found {
            suggestions.set(found.into_iter().map(|address| (address, None)));
        }
        suggestions.dial(&bootstrap).await;
        let alone = !bootstrap.router.has_links();
        sleep(backoff.next_delay() * if alone { 1 } else { 3 }).await;
    }
}
