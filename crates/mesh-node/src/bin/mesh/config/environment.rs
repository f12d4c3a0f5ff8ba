//! Environment variables that override the keys of `node.yaml`.

use std::ffi::OsString;

use anyhow::{Context, Result, bail, ensure};

use super::file::{Keys, NodeFile, RealmSection};

/// The prefix of the variables. With a single underscore it would also match the clients'
/// `MESH_URL`, and the `MESH_PORT` that Kubernetes sets for a service called `mesh`, so a misspelt
/// name could not be refused.
const PREFIX: &str = "MESH__";
const SEPARATOR: &str = "__";

/// The overriding variables that are set. They are sorted so that a section comes before its keys,
/// and realms are in numerical order.
pub(crate) struct Overrides(Vec<(String, OsString)>);

fn variables() -> impl Iterator<Item = (String, OsString)> {
    std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into(), value))
}

impl Overrides {
    pub(crate) fn read() -> Self {
        Self::among(variables())
    }

    fn among(variables: impl Iterator<Item = (String, OsString)>) -> Self {
        let mut ours: Vec<_> = variables.filter(|(name, _)| name.starts_with(PREFIX)).collect();
        ours.sort_by_cached_key(|(name, _)| {
            name.split(SEPARATOR).map(|key| (key.len(), key.to_lowercase())).collect::<Vec<_>>()
        });
        Self(ours)
    }

    /// Names the variables, as " with A, B", to follow the file's name in a message. It is empty if
    /// there are none.
    pub(crate) fn mention(&self) -> String {
        let names: Vec<_> = self.0.iter().map(|(name, _)| &**name).collect();
        if names.is_empty() { String::new() } else { format!(" with {}", names.join(", ")) }
    }

    pub(super) fn apply(&self, file: &mut NodeFile) -> Result<()> {
        for (name, value) in &self.0 {
            let path = name[PREFIX.len()..].to_lowercase();
            let mut apply = || {
                let text = value.to_str().context("its value is not UTF-8")?;
                // An empty value often comes from a script's unset variable, and must not remove a
                // setting such as `rules`.
                ensure!(!text.trim().is_empty(), "it is empty; give it a value, or unset it");
                set(file, &path.split(SEPARATOR).collect::<Vec<_>>(), text)
            };
            apply().with_context(|| format!("the variable {name}"))?;
        }
        Ok(())
    }
}

fn set(file: &mut NodeFile, path: &[&str], text: &str) -> Result<()> {
    match path {
        ["api", key, rest @ ..] => set_key(file.api.get_or_insert_default(), key, rest, text),
        ["links", key, rest @ ..] => set_key(file.links.get_or_insert_default(), key, rest, text),
        ["queues", key, rest @ ..] => set_key(file.queues.get_or_insert_default(), key, rest, text),
        ["realms", number, rest @ ..] => {
            let realms = file.realms.get_or_insert_default();
            let count = realms.len();
            let Some(number) = number.parse::<usize>().ok().filter(|number| *number <= count)
            else {
                bail!("give a realm's number, from 0 to {count}, as in {PREFIX}REALMS__0__SEEDS");
            };
            realms.resize_with(count.max(number + 1), Default::default);
            set_in_realm(&mut realms[number], rest, text)
        }
        [key, rest @ ..] => set_key(file, key, rest, text),
        [] => bail!("it names no key"),
    }
}

fn set_in_realm(realm: &mut RealmSection, path: &[&str], text: &str) -> Result<()> {
    match path {
        ["storage", key, rest @ ..] => {
            set_key(realm.storage.get_or_insert_default(), key, rest, text)
        }
        ["discovery", key, rest @ ..] => {
            set_key(realm.discovery.get_or_insert_default(), key, rest, text)
        }
        [key, rest @ ..] => set_key(realm, key, rest, text),
        [] => super::text::parse(text).map(|whole| *realm = whole),
    }
}

fn set_key<S: Keys>(section: &mut S, key: &str, rest: &[&str], text: &str) -> Result<()> {
    ensure!(
        rest.is_empty() || !S::KEYS.contains(&key),
        "`{key}` is set as a whole; end the name there"
    );
    section.set(key, text)
}

/// Returns a warning for each variable that looks meant to override a key, but has too few
/// underscores.
pub(crate) fn warnings() -> Vec<String> {
    let warning = |name| {
        format!("the variable {name} is ignored; write two underscores, as in {PREFIX}API__LISTEN")
    };
    variables().map(|(name, _)| name).filter(|name| is_near_miss(name)).map(warning).collect()
}

fn is_near_miss(name: &str) -> bool {
    let Some(path) = name.strip_prefix("MESH_").map(str::to_lowercase) else { return false };
    let names = |key: &&str| {
        path.strip_prefix(key).is_some_and(|rest| rest.is_empty() || rest.starts_with('_'))
    };
    // Kubernetes sets such variables for a service called `mesh-api` or `mesh-gateway`.
    let of_a_service = path.split('_').any(|word| word == "port" || word == "service");
    NodeFile::KEYS.iter().any(names) && !of_a_service
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::SocketAddr;

    use super::super::file::*;
    use super::*;

    fn overridden(yaml: &str, variables: &[(&str, &str)]) -> Result<NodeFile> {
        let mut file = super::super::yaml::parse(yaml)?;
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.into()));
        Overrides::among(variables).apply(&mut file).map(|()| file)
    }

    #[test]
    fn a_variable_replaces_one_key_and_leaves_its_neighbours() {
        let file = overridden(
            "{api: {max_batch: 5, tls: true}, realms: [{identity: a, seeds: ['x:1']}]}",
            &[
                ("MESH__LISTEN", "[::]:4433"),
                ("MESH__DATA_DIR", "/srv/a #1, b"),
                ("MESH__API__TLS", "false"),
                ("MESH__LINKS__MAX_DIALS", "1_000"),
                ("MESH__QUEUES__MAX_BYTES", "2 KiB"),
                ("MESH__REALMS__0__SEEDS", "[::1]:1, b:2"),
                ("MESH__REALMS__0__DIRECTORY", "dht"),
                ("MESH__REALMS__0__DISCOVERY__DNS", "true"),
                ("MESH__REALMS__0__STORAGE__MAX_TOPICS", "7"),
                ("MESH__REALMS__0__TOPICS", "[{pattern: 'a.**', replicas: 2}]"),
                ("MESH__REALMS__0__METADATA", "{version: 1.10}"),
            ],
        )
        .unwrap();
        assert_eq!(file.listen.unwrap().0, "[::]:4433".parse::<SocketAddr>().unwrap());
        assert_eq!(file.data_dir.unwrap().to_str(), Some("/srv/a #1, b"));
        assert_eq!(file.api.map(|api| (api.max_batch, api.tls)), Some((Some(5), Some(false))));
        assert_eq!(file.links.unwrap().max_dials, Some(1000));
        assert_eq!(file.queues.unwrap().max_bytes.map(u64::from), Some(2048));
        let realm = file.realms.unwrap().remove(0);
        assert_eq!(realm.identity.to_str(), Some("a"));
        assert_eq!(realm.seeds.unwrap(), ["[::1]:1", "b:2"]);
        assert!(matches!(realm.directory, Some(DirectoryKey::Dht)));
        assert_eq!(realm.discovery.unwrap().dns, Some(true));
        assert_eq!(realm.storage.unwrap().max_topics, Some(7));
        assert_eq!(realm.topics.unwrap()[0].replicas, Some(2));
        assert_eq!(realm.metadata.unwrap()["version"], "1.10");
    }

    #[test]
    fn sections_are_set_before_their_keys_and_realms_in_order() {
        let names: Vec<_> =
            (0..12).rev().map(|number| format!("MESH__REALMS__{number}__IDENTITY")).collect();
        let mut variables: Vec<_> = names.iter().map(|name| (&**name, &**name)).collect();
        variables.extend([("MESH__API__MAX_BATCH", "2"), ("MESH__API", "{max_batch: 1}")]);
        let file = overridden("{}", &variables).unwrap();
        assert_eq!(file.api.unwrap().max_batch, Some(2));
        assert_eq!(file.realms.unwrap()[10].identity.to_str(), Some("MESH__REALMS__10__IDENTITY"));
    }

    #[test]
    fn a_wrong_variable_is_named_with_its_fault() {
        for (name, value, words) in [
            ("MESH__LISEN", "x", "the nearest known key is `listen`"),
            ("MESH__APII__LISTEN", "x", "the nearest known key is `api`"),
            ("MESH__REALMS__0__SEED", "x", "the nearest known key is `seeds`"),
            ("MESH__", "x", "unknown key"),
            ("MESH__LISTEN", "4433", "\"4433\" is not an IP address and port"),
            ("MESH__API__TLS", "maybe", "\"maybe\" is not true or false"),
            ("MESH__API__MAX_BATCH", "-1", "\"-1\" is not a whole number"),
            ("MESH__LINKS__HOP_LIMIT", "256", "256"),
            ("MESH__LINKS__IDLE_TIMEOUT", "5", "a number and a unit"),
            ("MESH__REALMS__0__DIRECTORY", "dth", "`gossip` or `dht`"),
            ("MESH__REALMS__0__RULES", " ", "it is empty"),
            ("MESH__REALMS__2__SEEDS", "a:1", "from 0 to 1"),
            ("MESH__REALMS__SEEDS", "a:1", "a realm's number"),
            ("MESH__REALMS__0__TOPICS__0__REPLICAS", "2", "`topics` is set as a whole"),
            ("MESH__REALMS__0__TOPICS", "a.**", "{key: value}"),
            ("MESH__API", "{tsl: true}", "the nearest known key is `tls`"),
        ] {
            let error = overridden("realms: [{identity: a}]", &[(name, value)]).err().unwrap();
            let error = format!("{error:#}");
            assert!(error.starts_with(&format!("the variable {name}: ")), "{error}");
            assert!(error.contains(words), "{error}");
        }
    }

    #[test]
    fn the_manual_has_every_key_and_no_other() {
        let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/configuration.md");
        let page = std::fs::read_to_string(page).unwrap();
        for (heading, keys) in [
            ("Top level", NodeFile::KEYS),
            ("`api`", ApiSection::KEYS),
            ("`realms[]`", RealmSection::KEYS),
            ("`realms[].storage`", StorageSection::KEYS),
            ("`links`", LinkSection::KEYS),
        ] {
            let section = page.split_once(&format!("# {heading}\n")).unwrap().1;
            let rows = section.lines().take_while(|line| !line.starts_with('#'));
            let cells = rows.filter_map(|row| row.strip_prefix("| ")?.split('|').next());
            let listed: BTreeSet<_> =
                cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
            assert_eq!(listed, keys.iter().copied().collect(), "under {heading}");
        }
        for key in [QueueSection::KEYS, DiscoverySection::KEYS].concat() {
            assert!(page.contains(&format!("`{key}`")), "{key} is not in the manual");
        }
    }

    #[test]
    fn only_a_key_with_too_few_underscores_is_warned_of() {
        let meant = ["MESH_LISTEN", "MESH_DATA_DIR", "MESH_API_LISTEN", "MESH_REALMS__0__SEEDS"];
        assert!(meant.into_iter().all(is_near_miss));
        let others = ["MESH__LISTEN", "MESH_URL", "MESH_API_PORT", "MESH_GATEWAY_SERVICE_HOST"];
        assert!(!others.into_iter().any(is_near_miss));
    }
}
