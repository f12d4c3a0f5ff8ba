//! Conversions for the realms that lie beyond a node's gateways.

use mesh_event::{OtherRealm, Partnership};
use mesh_wire::NameError;

use crate::{DecodeError, v1};

impl TryFrom<v1::OtherRealm> for OtherRealm {
    type Error = DecodeError;

    fn try_from(sent: v1::OtherRealm) -> Result<Self, DecodeError> {
        read(sent).map_err(DecodeError::new)
    }
}

impl From<OtherRealm> for v1::OtherRealm {
    fn from(OtherRealm { realm, topics, partnership, .. }: OtherRealm) -> Self {
        let partnership = partnership.map(|partner| v1::Partnership {
            via: partner.via.to_string(),
            hops: partner.hops,
            problem: partner.problem,
            round_trip_micros: partner.round_trip_micros,
            probes: partner.probes,
            failures: partner.failures,
            gateways: partner.gateways,
            region: partner.region,
            tier: partner.tier,
            coordinates: partner.coordinates.into_iter().flatten().collect(),
            bandwidth: partner.bandwidth,
            weight: partner.weight,
            capabilities: partner.capabilities,
        });
        Self {
            realm: realm.to_string(),
            topics: topics.iter().map(ToString::to_string).collect(),
            partnership,
        }
    }
}

fn read(sent: v1::OtherRealm) -> Result<OtherRealm, NameError> {
    let mut other = OtherRealm::new(sent.realm.parse()?);
    other.topics = sent.topics.iter().map(|topics| topics.parse()).collect::<Result<_, _>>()?;
    if let Some(sent) = sent.partnership {
        let partner = other.partnership.insert(Partnership::new(sent.via.parse()?));
        (partner.hops, partner.problem, partner.round_trip_micros) =
            (sent.hops, sent.problem, sent.round_trip_micros);
        (partner.probes, partner.failures, partner.gateways) =
            (sent.probes, sent.failures, sent.gateways);
        (partner.region, partner.tier, partner.coordinates) =
            (sent.region, sent.tier, sent.coordinates.try_into().ok());
        (partner.bandwidth, partner.weight, partner.capabilities) =
            (sent.bandwidth, sent.weight, sent.capabilities);
    }
    Ok(other)
}
