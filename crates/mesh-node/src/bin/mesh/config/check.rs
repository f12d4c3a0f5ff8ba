//! `mesh check`: any kind of file, told by its top-level keys.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::de::IgnoredAny;

use super::rules::{self, RulesFile};
use super::{load, yaml};
use crate::terminal::{note, say};

pub(crate) fn check(path: &Path) -> Result<()> {
    // The reader of the file's own kind gives the better error.
    let keys: BTreeMap<String, IgnoredAny> = yaml::read(path).unwrap_or_default();
    // A misspelt key still tells the kind.
    let has = |wanted: &str| {
        keys.keys().any(|key| strsim::jaro_winkler(&key.to_lowercase(), wanted) > 0.9)
    };
    let warnings = if !has("realms") && rules::KEYS.into_iter().any(has) {
        RulesFile::open(path.into())?.warnings()
    } else {
        load(path)?.rules.iter().flatten().flat_map(RulesFile::warnings).collect()
    };
    warnings.iter().for_each(|warning| note(&format!("warning: {warning}")));
    say(&format!("{} is valid", path.display()))
}
