//! Turns a `node.yaml` into the plan of a node.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mesh_node::gateway::Policy;
use mesh_node::{Identity, LinkConfig, Node, NodeBuilder, RealmConfig, Retention, StorageConfig};

use super::environment::Overrides;
use super::file::{IsolationKey, NodeFile, RealmSection, StorageSection, TopicSection};
use super::plan::Plan;
use super::rules::RulesFile;
use super::yaml;

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 4433);

const KEEP_TOMBSTONES: Duration = Duration::from_secs(86_400);

/// Reads and checks the file, the variables that override it, and the identities that they name. It
/// writes nothing, and opens no socket or log.
pub(crate) fn load(path: &Path) -> Result<Plan> {
    let (mut file, overrides) = (yaml::read::<NodeFile>(path)?, Overrides::read());
    overrides.apply(&mut file)?;
    plan(file, path.parent().unwrap_or(Path::new("")))
        .with_context(|| format!("{}{}", path.display(), overrides.mention()))
}

/// Checks the settings and builds the plan. Relative paths are resolved against `base`.
fn plan(file: NodeFile, base: &Path) -> Result<Plan> {
    let gateway = file.gateway.map(|path| Policy::load(base.join(path))).transpose()?;
    let mut links = LinkConfig::default();
    file.links.unwrap_or_default().apply(&mut links);
    links.validate()?;

    let mut realms: Vec<(Identity, RealmConfig)> = Vec::new();
    let mut rules = Vec::new();
    for mut section in file.realms.unwrap_or_default() {
        let strict = matches!(section.isolation, Some(IsolationKey::Strict));
        let rules_file =
            section.rules.take().map(|path| RulesFile::open(base.join(path))).transpose()?;
        let (identity, mut config) = realm(section, file.advertise.clone(), base)?;
        config.rules = rules_file.as_ref().map(RulesFile::rules).unwrap_or_default();
        rules.push(rules_file);
        let name = identity.claims().realm();
        let bridged = gateway.iter().any(|policy| policy.file().realms().contains(name));
        ensure!(
            !(strict && bridged),
            "a gateway of realm {name} cannot have `isolation: strict` there; use `gateway`"
        );
        let twice = realms.iter().any(|(other, _)| other.claims().realm() == name);
        ensure!(!twice, "realm {name} is listed twice; a node has one identity in a realm");
        realms.push((identity, config));
    }
    let identities: Vec<_> = realms.iter().map(|(identity, _)| identity.clone()).collect();
    let mut realms = realms.into_iter();
    let Some((identity, config)) = realms.next() else {
        bail!(
            "there is no realm to join; add `realms: [{{identity: FOLDER}}]`, with a folder from `mesh ca issue`"
        );
    };

    let mut queues = mesh_node::QueueConfig::default();
    file.queues.unwrap_or_default().apply(&mut queues);
    queues.validate().context("in `queues`")?;

    // The default has the node's name in it, so that nodes whose files share a folder do not share
    // their data.
    let data_dir =
        file.data_dir.unwrap_or_else(|| Path::new("data").join(identity.claims().name().as_str()));
    let node = Node::builder(identity)
        .listen(file.listen.map_or(DEFAULT_LISTEN, |address| address.0))
        .data_dir(base.join(data_dir))
        .configure(|first| *first = config)
        .configure_queues(|settings| *settings = queues)
        .configure_links(|settings| *settings = links);
    let node = realms.fold(node, |node, (identity, config)| node.also_join(identity, config));

    gateway.iter().try_for_each(|policy| policy.check(&identities))?;
    let node = gateway.into_iter().fold(node, NodeBuilder::gateway);

    let mut section = file.api.unwrap_or_default();
    let (enabled, mut api) = (section.enabled.unwrap_or(true), mesh_api::Config::default());
    api.keys = section.keys.take().map(|path| base.join(path));
    for outside in section.issuers.take().unwrap_or_default() {
        let mut issuer =
            mesh_api::IssuerConfig::new(outside.issuer, outside.audience, base.join(outside.jwks));
        issuer.realm = outside.realm;
        api.issuers.push(issuer);
    }
    section.apply(&mut api);
    api.validate()?;
    api.check_files(&identities)?;
    Ok(Plan { node, identities, rules, api: enabled.then_some(api) })
}

fn realm(
    mut section: RealmSection,
    advertise: Option<String>,
    base: &Path,
) -> Result<(Identity, RealmConfig)> {
    ensure!(
        !section.identity.as_os_str().is_empty(),
        "a realm has no `identity`; give it a folder from `mesh ca issue`"
    );
    let identity = Identity::load(base.join(&section.identity))?;
    let mut config = RealmConfig::default();
    config.advertise = advertise;
    config.renewer = section.renewer.take().map(|dir| base.join(dir));
    if let Some(dir) = &config.renewer {
        mesh_identity::Renewer::open(dir, &identity)?;
    }
    if let Some(pins) = section.gateway_pins.take() {
        ensure!(
            !pins.is_empty(),
            "`gateway_pins` is empty; list what `mesh ca pin` prints, or remove the key"
        );
        identity.pin_gateways(pins)?;
    }
    storage(
        section.storage.take().unwrap_or_default(),
        section.topics.take().unwrap_or_default(),
        &mut config.storage,
    )?;
    section.apply(&mut config);
    config.validate()?;
    Ok((identity, config))
}

fn storage(
    mut section: StorageSection,
    topics: Vec<TopicSection>,
    config: &mut StorageConfig,
) -> Result<()> {
    config.received_bytes = section.received_bytes.take().map_or(config.received_bytes, Into::into);
    config.replica_timeout =
        section.replica_timeout.take().map_or(config.replica_timeout, Into::into);
    config.patience = section.patience.take().map_or(config.patience, Into::into);
    section.apply(&mut config.log);
    for TopicSection { pattern, replicas, max_age, max_bytes, compact, keep_tombstones } in topics {
        let compact = compact.unwrap_or(false);
        ensure!(
            compact || keep_tombstones.is_none(),
            "`keep_tombstones` for {pattern} needs `compact: true`"
        );
        config.replicas.extend(replicas.map(|count| (pattern.clone(), count)));
        let keeps_all = Retention::new(pattern);
        let rule = max_age.map(Into::into).into_iter().fold(keeps_all.clone(), Retention::max_age);
        let rule = max_bytes.map(Into::into).into_iter().fold(rule, Retention::max_bytes);
        let rule = if compact {
            rule.compact(keep_tombstones.map_or(KEEP_TOMBSTONES, Into::into))
        } else {
            rule
        };
        if rule != keeps_all {
            config.log.rules.push(rule);
        }
    }
    Ok(())
}
