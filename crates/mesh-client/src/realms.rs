//! The realms beyond a node's gateways, to and from their gRPC form.

use std::sync::Arc;

use mesh_event::{OtherRealm, Partnership};
use mesh_wire::NameError;

use crate::connection::Connection;
use crate::{Client, Error, proto};

impl From<OtherRealm> for proto::OtherRealm {
    fn from(OtherRealm { realm, topics, partnership, .. }: OtherRealm) -> Self {
        let partnership = partnership.map(|way| proto::Partnership {
            via: way.via.to_string(),
            hops: way.hops,
            problem: way.problem,
            round_trip_micros: way.round_trip_micros,
            probes: way.probes,
            failures: way.failures,
            gateways: way.gateways,
            region: way.region,
            tier: way.tier,
            coordinates: way.coordinates.into_iter().flatten().collect(),
            bandwidth: way.bandwidth,
            weight: way.weight,
            capabilities: way.capabilities,
        });
        Self {
            realm: realm.to_string(),
            topics: topics.iter().map(ToString::to_string).collect(),
            partnership,
        }
    }
}

fn read(sent: proto::OtherRealm) -> Result<OtherRealm, NameError> {
    let mut other = OtherRealm::new(sent.realm.parse()?);
    other.topics = sent.topics.iter().map(|topics| topics.parse()).collect::<Result<_, _>>()?;
    if let Some(sent) = sent.partnership {
        let way = other.partnership.insert(Partnership::new(sent.via.parse()?));
        (way.hops, way.problem, way.round_trip_micros) =
            (sent.hops, sent.problem, sent.round_trip_micros);
        (way.probes, way.failures, way.gateways) = (sent.probes, sent.failures, sent.gateways);
        (way.region, way.tier, way.coordinates) =
            (sent.region, sent.tier, sent.coordinates.try_into().ok());
        (way.bandwidth, way.weight, way.capabilities) =
            (sent.bandwidth, sent.weight, sent.capabilities);
    }
    Ok(other)
}

impl Client {
    /// The other realms that gateways bring something of into this one, by name.
    pub async fn other_realms(&self) -> Result<Vec<OtherRealm>, Error> {
        let ask = |connection: Arc<Connection>| async move {
            connection
                .grpc()
                .other_realms(proto::OtherRealmsRequest {})
                .await
                .map_err(|status| connection.failed(status))
        };
        let answer = self.link.retry(self.link.deadline(), Error::is_of_connection, ask).await?;
        answer
            .into_inner()
            .realms
            .into_iter()
            .map(|realm| read(realm).map_err(Error::protocol))
            .collect()
    }
}
