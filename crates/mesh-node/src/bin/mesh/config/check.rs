//! `mesh check`: validates a node's settings, a rules file or a policy. The top-level keys tell
//! which it is.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use mesh_node::gateway::Policy;
use serde::de::IgnoredAny;

use super::environment::{self, Overrides};
use super::load::load;
use super::rules::{self, RulesFile};
use super::yaml;
use crate::terminal::{note, say};

pub(crate) fn check(path: &Path) -> Result<()> {
    let keys = top_keys(path);
    // Keys are matched loosely, so that a misspelt one still identifies the kind of file.
    let has = |wanted: &str| {
        keys.iter().any(|key| strsim::jaro_winkler(&key.to_lowercase(), wanted) > 0.9)
    };
    let mut overrides = String::new();
    let warnings = if is_policy(path) {
        let warnings = Policy::load(path)?.file().warnings();
        warnings.iter().map(|warning| format!("{}, {warning}", path.display())).collect()
    } else if !has("realms") && rules::KEYS.into_iter().any(has) {
        RulesFile::open(path.into())?.warnings()
    } else {
        overrides = Overrides::read().mention();
        let rules = load(path)?.rules;
        let of_rules = rules.iter().flatten().flat_map(RulesFile::warnings);
        of_rules.chain(environment::warnings()).collect()
    };
    warnings.iter().for_each(|warning| note(&format!("warning: {warning}")));
    say(&format!("{} is valid{overrides}", path.display()))
}

/// The file's top-level keys. If it is not valid YAML they are guessed from its lines, since the
/// reader for the right kind of file gives the best error.
fn top_keys(path: &Path) -> Vec<String> {
    match yaml::read::<BTreeMap<String, IgnoredAny>>(path) {
        Ok(keys) => keys.into_keys().collect(),
        Err(_) => {
            let text = mesh_rt::read_text(path).unwrap_or_default();
            let outermost = text.lines().filter(|line| line.starts_with(char::is_alphabetic));
            outermost.filter_map(|line| Some(line.split_once(':')?.0.into())).collect()
        }
    }
}

/// In a node's file `gateway` is a path, and in a policy it is a section.
fn is_policy(path: &Path) -> bool {
    let opens_section =
        |line: &str| line.split('#').next().is_some_and(|key| key.trim_end() == "gateway:");
    match yaml::read::<BTreeMap<String, serde_json::Value>>(path) {
        Ok(keys) => keys.get("gateway").is_some_and(serde_json::Value::is_object),
        Err(_) => mesh_rt::read_text(path).is_ok_and(|text| text.lines().any(opens_section)),
    }
}
