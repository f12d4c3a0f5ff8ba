//! Dials a partner, at the addresses in the policy and those in DNS.
//!
//! DNS only says whom to dial. Whoever answers must still show a certificate under the partner's roots.

use std::time::Duration;

use futures_util::future::select_ok;
use mesh_gateway::federation::{Partner, VERSION};
use mesh_link::DnsResolver;
use mesh_rt::Backoff;
use tokio::time::sleep;

use super::link::{Link, Plan};

/// How many addresses are tried at once. They are tried in their order of preference.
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

/// Dials the partner whenever none of its gateways is a live member of the link.
pub(super) async fn keep_dialling(link: &Link) -> Option<()> {
    let mut failures = 0;
    loop {
        let (plan, partner) = link.settings()?;
        failures = match link.partner_gateways().is_empty() {
            true => match dial(link, &plan, &partner).await {
                Ok(()) => 0,
                Err(problem) => {
                    // The partner may have dialled meanwhile.
                    if link.partner_gateways().is_empty() {
                        link.set_problem(Some(problem)).await;
                    }
                    failures + 1
                }
            },
            false => 0,
        };
        sleep(Backoff::new(plan.settings.probe_interval(), MAX_PAUSE).delay(failures)).await;
    }
}

/// Tries the partner's addresses until one answers, or says what went wrong with the last.
async fn dial(link: &Link, plan: &Plan, partner: &Partner) -> Result<(), String> {
    let mut addresses: Vec<String> = partner.addresses().map(Into::into).collect();
    let (mut problem, mut listed) =
        ("it has no `addresses` or `domain`, and has not dialled this gateway".to_owned(), None);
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
                link.realm
                    .handle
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
