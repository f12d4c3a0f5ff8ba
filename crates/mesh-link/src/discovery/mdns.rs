//! Announces this node on the local network with mDNS, and dials the others that it hears of.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mdns_sd::{IfKind, Receiver, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};
use mesh_identity::Claims;
use mesh_wire::NodeId;
use mesh_wire::frame::Version;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::suggestions::{MAX_SUGGESTIONS, Suggestions};
use crate::bootstrap::Bootstrap;
use crate::tasks::Tasks;

const SERVICE: &str = "_mesh._udp.local.";
/// The most addresses taken from one announcement.
const MAX_ADDRESSES: usize = 4;
/// The longest string in a TXT record.
const MAX_ENTRY: usize = 255;

/// The id and addresses in each announcement, by the announcement's name.
type Heard = BTreeMap<String, (NodeId, Vec<SocketAddr>)>;

/// The mDNS library's thread. Dropping this withdraws the announcement and ends the thread.
struct Daemon(ServiceDaemon);

impl Drop for Daemon {
    fn drop(&mut self) {
        // This fails only if the thread has ended already.
        let _ = self.0.shutdown();
    }
}

/// Starts to announce and to listen. An error is a sentence for the operator.
pub(super) fn start(bootstrap: &Arc<Bootstrap>, tasks: &Tasks) -> Result<(), String> {
    let local = bootstrap.dialer.local_address().map_err(|error| error.to_string())?;
    if local.ip().is_loopback() {
        return Err(format!(
            "`mdns` finds nodes on the local network, which cannot reach {}; set `listen` to an address there, or to 0.0.0.0",
            local.ip()
        ));
    }
    let (daemon, events) = announce(bootstrap.local.identity.claims(), local).map_err(|error| {
        format!("cannot start mDNS ({error}); check UDP port 5353, or turn `mdns` off")
    })?;
    let (heard, changes) = watch::channel(Heard::new());
    tasks.spawn(listen(bootstrap.local.identity.claims().clone(), daemon, events, heard));
    tasks.spawn(dial(bootstrap.clone(), changes));
    Ok(())
}

fn announce(
    claims: &Claims,
    local: SocketAddr,
) -> mdns_sd::Result<(Daemon, Receiver<ServiceEvent>)> {
    let daemon = Daemon(ServiceDaemon::new()?);
    daemon.0.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
    if !local.ip().is_unspecified() {
        daemon.0.disable_interface(IfKind::All)?;
        daemon.0.enable_interface(IfKind::Addr(local.ip()))?;
    } else if local.is_ipv4() {
        daemon.0.disable_interface(IfKind::IPv6)?;
    }
    // Half of the id fits a DNS label, and is as good as unique.
    let name: String = claims.id().to_string().chars().take(32).collect();
    let (host, text) = (format!("mesh-{name}.local."), text(claims));
    daemon.0.register(
        ServiceInfo::new(SERVICE, &name, &host, (), local.port(), &text[..])?.enable_addr_auto(),
    )?;
    let events = daemon.0.browse(SERVICE)?;
    Ok((daemon, events))
}

/// The entries of this node's TXT record. Capabilities that do not fit are left out.
fn text(claims: &Claims) -> Vec<(&'static str, String)> {
    let mut room = MAX_ENTRY + 1 - "caps=".len();
    let fitting = claims
        .capabilities()
        .iter()
        .map(String::as_str)
        .take_while(|tag| room.checked_sub(tag.len() + 1).map(|left| room = left).is_some());
    let mut text = vec![
        ("version", Version::CURRENT.to_string()),
        ("realm", claims.realm().to_string()),
        ("id", claims.id().to_string()),
        ("caps", fitting.collect::<Vec<_>>().join(",")),
    ];
    text.extend(claims.tenant().map(|tenant| ("tenant", tenant.to_string())));
    text
}

/// The id in an announcement's TXT record, if it names another node that this one could link to.
fn candidate<'a>(me: &Claims, text: impl Fn(&str) -> Option<&'a str>) -> Option<NodeId> {
    let major = text("version")?.split('.').next()?;
    let fits = text("realm")? == me.realm().as_str() && major == Version::CURRENT.major.to_string();
    text("id")?.parse().ok().filter(|id| fits && *id != me.id())
}

fn addresses(service: &ResolvedService) -> Vec<SocketAddr> {
    let usable = |ip: &IpAddr| match ip {
        _ if ip.is_loopback() || ip.is_multicast() || ip.is_unspecified() => false,
        IpAddr::V4(ip) => !ip.is_broadcast(),
        IpAddr::V6(ip) => !ip.is_unicast_link_local(),
    };
    let mut ips: Vec<_> =
        service.addresses.iter().map(|ip| ip.to_ip_addr().to_canonical()).filter(usable).collect();
    ips.sort_unstable();
    ips.into_iter().take(MAX_ADDRESSES).map(|ip| SocketAddr::new(ip, service.port)).collect()
}

/// Records announcements in `heard`. This is a task apart from dialling, because the library's
/// thread blocks while its events are unread.
async fn listen(
    me: Claims,
    _daemon: Daemon,
    events: Receiver<ServiceEvent>,
    heard: watch::Sender<Heard>,
) {
    while let Ok(event) = events.recv_async().await {
        match event {
            ServiceEvent::ServiceResolved(service) => {
                let Some(id) = candidate(&me, |key| service.get_property_val_str(key)) else {
                    continue;
                };
                heard.send_modify(|heard| {
                    if heard.len() >= MAX_SUGGESTIONS / MAX_ADDRESSES
                        && !heard.contains_key(&service.fullname)
                    {
                        let out = heard.keys().nth(rand::random_range(..heard.len())).cloned();
                        heard.remove(&out.unwrap_or_default());
                    }
                    heard.insert(service.fullname.clone(), (id, addresses(&service)));
                });
            }
            ServiceEvent::ServiceRemoved(_, name) => {
                heard.send_modify(|heard| drop(heard.remove(&name)));
            }
            _ => {}
        }
    }
}

async fn dial(bootstrap: Arc<Bootstrap>, mut heard: watch::Receiver<Heard>) {
    let (mut suggestions, mut backoff) = (Suggestions::default(), bootstrap.local.config.backoff());
    loop {
        suggestions.set(heard.borrow_and_update().values().flat_map(|(id, addresses)| {
            addresses.iter().map(|address| (address.to_string(), Some(*id)))
        }));
        suggestions.dial(&bootstrap).await;
        if let Ok(Err(_)) = timeout(backoff.next_delay(), heard.changed()).await {
            return tracing::warn!("mDNS has stopped; restart the node to have it again");
        }
        // This pause limits the rate of dials, however fast announcements come.
        sleep(bootstrap.local.config.backoff_min * 5).await;
    }
}

#[cfg(test)]
mod tests {
    use mesh_identity::{Authority, Request};

    use super::*;

    fn claims(realm: &str, name: &str) -> Claims {
        let request = Request::new(name.parse().unwrap()).tenant("red".parse().unwrap());
        let request = (0..10).fold(request, |request, n| request.capability(&format!("{n:c>30}")));
        let ca = Authority::generate(&realm.parse().unwrap()).unwrap();
        ca.issue(&request).unwrap().identity().unwrap().claims().clone()
    }

    #[test]
    fn only_another_node_of_the_realm_and_version_is_a_candidate() {
        let (me, other) = (claims("com.acme", "a"), claims("com.acme", "b"));
        let hear = |text: Vec<(&str, String)>| {
            assert!(text.iter().all(|(key, value)| key.len() + 1 + value.len() <= MAX_ENTRY));
            candidate(&me, |key| text.iter().find(|entry| entry.0 == key).map(|entry| &*entry.1))
        };
        assert_eq!(hear(text(&other)), Some(other.id()));
        assert_eq!(hear(text(&me)), None);
        assert_eq!(hear(text(&claims("com.acme.lab", "b"))), None);
        assert_eq!(hear([vec![("version", "99.0".into())], text(&other)].concat()), None);
        assert!(text(&other).contains(&("tenant", "red".into())));
    }
}
