//! Dialling a partner, at the addresses in the policy and those in DNS.
//!
//! DNS only says whom to dial. Whoever answers must still show a certificate under the partner's roots.

use std::time::Duration;

use futures_util::future::select_ok;
use mesh_gateway::federation::{Partner, VERSION};
use mesh_link::DnsResolver;
use tokio::time::sleep;

use super::{Federation, Link, Plan};

/// The addresses that are tried at once. Records come in their order of preference, the best first.
const AT_ONCE: usize = 2;
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// The addresses in the partner's SRV records, and the topics that its TXT record lists.
async fn look_up(
    plan: &Plan,
    partner: &Partner,
    name: &str,
) -> Result<(Vec<String>, Option<String>), String> {
    let resolver =
        DnsResolver::new(plan.settings.nameserver()).map_err(|error| error.to_string())?;
    let (addresses, text) = tokio::join!(resolver.srv(name), resolver.txt(name));
    let text = text.unwrap_or_default();
    let value = |key: &str| text.iter().find(|(found, _)| found == key).map(|(_, value)| value);
    if let Some(realm) = value("realm").filter(|realm| partner.realm() != realm.as_str()) {
        return Err(format!("the TXT record of {name} is for realm {realm:.80?}; check `domain`"));
    } else if let Some(version) =
        value("version").filter(|version| **version != VERSION.to_string())
    {
        return Err(format!(
            "the TXT record of {name} gives version {version:.16?}, and this release speaks {VERSION}"
        ));
    }
    Ok((addresses.map_err(|error| error.to_string())?, value("topics").cloned()))
}

impl Federation {
    /// Dials whenever no gateway of the partner is a live member of the link.
    pub(super) async fn find(&self, link: &Link) -> Option<()> {
        let mut failures = 0;
        loop {
            let (plan, partner) = self.settings_of(link)?;
            failures = match Self::gateways(link, &link.partner).is_empty() {
                true => match self.dial(link, &plan, &partner).await {
                    Ok(()) => 0,
                    Err(problem) => {
                        // The partner may have dialled meanwhile.
                        if Self::gateways(link, &link.partner).is_empty() {
                            self.report(link, Some(problem)).await;
                        }
                        failures + 1
                    }
                },
                false => 0,
            };
            sleep((plan.settings.probe_interval() * (1 << failures.min(8))).min(MAX_PAUSE)).await;
        }
    }

    async fn dial(&self, link: &Link, plan: &Plan, partner: &Partner) -> Result<(), String> {
        let mut addresses: Vec<String> = partner.addresses().map(Into::into).collect();
        let (mut problem, mut listed) = (
            "it has no `addresses` or `domain`, and has not dialled this gateway".to_owned(),
            None,
        );
        if let Some(name) = partner.service() {
            match look_up(plan, partner, &name).await {
                Ok((found, topics)) => {
                    problem = format!("{name} has no SRV record");
                    addresses.extend(found);
                    listed = topics;
                }
                Err(error) => problem = error,
            }
        }
        for some in addresses.chunks(AT_ONCE) {
            let dial = |address| {
                Box::pin(async move {
                    link.side
                        .port
                        .dial(address)
                        .await
                        .map_err(|error| format!("cannot link to {address}: {error}"))
                })
            };
            match select_ok(some.iter().map(String::as_str).map(dial)).await {
                Ok(_) => return Ok(()),
                Err(error) => problem = error,
            }
        }
        Err(listed.map_or(problem.clone(), |topics| {
            format!("{problem} (DNS lists its topics as {topics:.120?})")
        }))
    }
}
