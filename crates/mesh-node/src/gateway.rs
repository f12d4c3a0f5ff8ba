//! Gateways between realms, and signatures that other realms can check.

pub use mesh_bridge::{Error, Gateway, Policy, RouteState, RouteStatus, audit};
pub use mesh_gateway::signature::{SignatureError, Signed};

use crate::identity::Verifier;
use crate::{Event, Identity, Isolation, MembershipConfig, RealmConfig};

/// Checks the signature of an event that was published as [`signed`](crate::Message::signed).
pub fn verify(verifier: &Verifier, event: &Event) -> Result<Signed, SignatureError> {
    mesh_gateway::signature::verify(
        verifier,
        event.realm(),
        event.topic(),
        event.headers(),
        event.payload(),
        event.timestamp(),
    )
}

/// The identity and settings of the private realm that a gateway shares with each of its partners.
pub(crate) fn partner_realms(
    policy: &Policy,
    realms: &[(Identity, RealmConfig)],
) -> Result<Vec<(Identity, RealmConfig)>, Error> {
    let links =
        policy.links(&realms.iter().map(|(identity, _)| identity.clone()).collect::<Vec<_>>())?;
    let link = |mesh_bridge::PartnerLink { identity, compression, .. }| {
        let home = identity.claims().home();
        let own = realms.iter().find(|(own, config)| {
            own.claims().realm() == home && config.isolation == Isolation::Federated
        });
        let (_, own) = own.ok_or_else(|| Error::Invalid(format!("the gateway policy lists partners, so realm {home} needs `isolation: federated` on this node")))?;
        let mut config = RealmConfig::default();
        (config.isolation, config.compression, config.advertise) =
            (Isolation::Federated, compression, own.advertise.clone());
        (config.membership, config.confirm_timeout) =
            (MembershipConfig::wan(), own.confirm_timeout);
        // The partner's CA can certify any number of gateways, so the membership needs a bound of
        // its own.
        config.membership.max_members = 256;
        // This cache can be small, since the events that arrive are kept in the export log.
        config.storage.received_bytes = 64 << 20;
        Ok((identity, config))
    };
    links.into_iter().map(link).collect()
}
