//! SRV and TXT look-ups. Answers are hints: whoever is dialled must still show a certificate.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use tokio::time::timeout;

use crate::error::printable;

const MAX_TARGETS: usize = 32;
const MAX_ADDRESSES: usize = 4;
const MAX_PAIRS: usize = 64;
/// The time limit for looking up one name, including all retries.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that an answer is cached, whatever its TTL.
const MAX_TTL: Duration = Duration::from_secs(60);

/// Why DNS gave no answer. A name that has no records is not an error.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DnsError(String);

/// A DNS client. Clones share its cache. Names are absolute: no search domain is added.
#[derive(Clone)]
pub struct DnsResolver(TokioResolver);

impl DnsResolver {
    /// Makes a client that asks `nameserver`, or with `None` the system's nameservers.
    pub fn new(nameserver: Option<SocketAddr>) -> Result<Self, DnsError> {
        let unusable = |error: NetError| {
            DnsError(format!(
                "cannot use the system's DNS settings ({error}); mend them, or name a nameserver"
            ))
        };
        let mut builder = match nameserver {
            None => TokioResolver::builder_tokio().map_err(unusable)?,
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server
                    .connections
                    .iter_mut()
                    .for_each(|connection| connection.port = address.port());
                let config = ResolverConfig::from_name_servers(vec![server]);
                let mut builder =
                    TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
                builder.options_mut().use_hosts_file = ResolveHosts::Never;
                builder
            }
        };
        let options = builder.options_mut();
        options.timeout = Duration::from_secs(2);
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.cache_size = 256;
        options.positive_max_ttl = Some(MAX_TTL);
        options.negative_max_ttl = Some(LOOKUP_TIMEOUT);
        builder.build().map(Self).map_err(unusable)
    }

    /// Looks up the service `name`, and returns its addresses as `IP:port`. They are in the order
    /// of RFC 2782: by priority, and within one priority shuffled by weight.
    ///
    /// It takes the first 32 targets and 4 addresses of each, within 10 s. A target that does not
    /// resolve is left out, and is an error only if no other does.
    pub async fn srv(&self, name: &str) -> Result<Vec<String>, DnsError> {
        let records = self.records(name, RecordType::SRV).await?.into_iter();
        let targets = records.filter_map(|record| match record {
            // A target of "." means that the service is not offered.
            RData::SRV(srv) if !srv.target.is_root() => Some(srv),
            _ => None,
        });
        let targets = order(targets.collect(), &mut rand::rng());
        let (mut found, mut failure) = (Vec::new(), None);
        for outcome in join_all(targets.iter().map(|srv| self.addresses(srv))).await {
            match outcome {
                Ok(addresses) => found.extend(addresses),
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| found.is_empty()).map_or(Ok(found), Err)
    }

    /// The first 64 `key=value` strings in the TXT records of `name`, within 5 s. Keys come in
    /// lower case. Strings of another form, or not in UTF-8, are left out.
    pub async fn txt(&self, name: &str) -> Result<Vec<(String, String)>, DnsError> {
        let records = self.records(name, RecordType::TXT).await?;
        let strings = records.iter().flat_map(|record| match record {
            RData::TXT(txt) => &txt.txt_data[..],
            _ => &[],
        });
        let pairs = strings.filter_map(|string| str::from_utf8(string).ok()?.split_once('='));
        let pairs = pairs.filter(|(key, _)| !key.is_empty()).take(MAX_PAIRS);
        Ok(pairs.map(|(key, value)| (key.to_ascii_lowercase(), value.into())).collect())
    }

    async fn addresses(&self, srv: &SRV) -> Result<Vec<String>, DnsError> {
        let found = answer(&srv.target, self.0.lookup_ip(srv.target.clone())).await?;
        let found = found.ok_or_else(|| {
            DnsError(format!(
                "the SRV target {} has no address; add an A or AAAA record",
                srv.target.to_ascii()
            ))
        })?;
        // Each IP family may fill half of the list, so that a node with only one family finds
        // addresses that it can use.
        let (v4, v6): (Vec<_>, Vec<_>) = found.iter().partition(|ip| ip.is_ipv4());
        let v4 = v4.into_iter().take(MAX_ADDRESSES - v6.len().min(MAX_ADDRESSES / 2));
        Ok(v4
            .chain(v6)
            .take(MAX_ADDRESSES)
            .map(|ip| SocketAddr::new(ip, srv.port).to_string())
            .collect())
    }

    async fn records(&self, name: &str, kind: RecordType) -> Result<Vec<RData>, DnsError> {
        let name = absolute(name)?;
        let found = answer(&name, self.0.lookup(name.clone(), kind)).await?;
        Ok(found
            .iter()
            .flat_map(|found| found.answers())
            .map(|record| record.data.clone())
            .collect())
    }
}

impl fmt::Debug for DnsResolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DnsResolver").finish_non_exhaustive()
    }
}

pub(crate) fn absolute(name: &str) -> Result<Name, DnsError> {
    let parsed = Name::from_ascii(name).ok().filter(|name| name.num_labels() > 0);
    let mut parsed = parsed.ok_or_else(|| {
        let shown = printable(name.as_bytes());
        DnsError(format!("\"{shown}\" is not a DNS name; write one like example.com"))
    })?;
    parsed.set_fqdn(true);
    Ok(parsed)
}

/// Waits for `lookup` within the time limit. Returns `None` if the name has no such records.
async fn answer<T>(
    name: &Name,
    lookup: impl Future<Output = Result<T, NetError>>,
) -> Result<Option<T>, DnsError> {
    let cause = match timeout(LOOKUP_TIMEOUT, Box::pin(lookup)).await {
        Ok(Ok(found)) => return Ok(Some(found)),
        Ok(Err(error)) if error.is_no_records_found() => return Ok(None),
        Ok(Err(error)) => printable(error.to_string().as_bytes()),
        Err(_) => format!("no answer within {LOOKUP_TIMEOUT:?}"),
    };
    Err(DnsError(format!("cannot look up {} ({cause}); check the nameserver", name.to_ascii())))
}

fn order(mut left: Vec<SRV>, random: &mut impl Rng) -> Vec<SRV> {
    left.shuffle(random);
    // Records of weight 0 come first in their priority, where only a draw of 0 picks them.
    left.sort_by_key(|srv| (srv.priority, srv.weight > 0));
    let mut ordered = Vec::new();
    while let Some(first) = left.first().filter(|_| ordered.len() < MAX_TARGETS) {
        let weights = left
            .iter()
            .take_while(|srv| srv.priority == first.priority)
            .map(|srv| u64::from(srv.weight));
        let draw = random.random_range(u64::from(first.weight > 0)..=weights.clone().sum());
        let mut sum = 0;
        let passed = weights
            .take_while(|weight| {
                sum += weight;
                sum < draw
            })
            .count();
        ordered.push(left.remove(passed));
    }
    ordered
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn priority_decides_and_weight_shares_out_first_place() {
        let records = [(20, 500, 4), (10, 30, 1), (10, 10, 2), (10, 0, 3)];
        let records =
            records.map(|(priority, weight, port)| SRV::new(priority, weight, port, Name::root()));
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let mut firsts = [0; 5];
        for _ in 0..4100 {
            let ordered = order(records.to_vec(), &mut random);
            assert_eq!((ordered.len(), ordered[3].port), (4, 4));
            firsts[usize::from(ordered[0].port)] += 1;
        }
        assert!((2850..3150).contains(&firsts[1]) && (50..150).contains(&firsts[3]), "{firsts:?}");
    }
}
