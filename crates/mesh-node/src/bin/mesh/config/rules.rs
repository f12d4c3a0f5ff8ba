//! A realm's rules file: read at the start, and again whenever it changes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use mesh_auth::Rules;
use mesh_node::PubSub;
use mesh_rt::FileWatch;

use super::yaml;

const POLL: Duration = Duration::from_millis(500);

/// The top-level keys of a rules file.
pub(super) const KEYS: [&str; 3] = ["tenants", "acl", "channels"];

/// Reads a rules file. Returns `None` if it holds nothing but comments.
pub(crate) fn read(path: &Path) -> Result<Option<Rules>> {
    yaml::read(path)
}

pub(crate) struct RulesFile {
    path: PathBuf,
    watch: FileWatch,
    /// The rules in force.
    rules: Option<Rules>,
}

impl RulesFile {
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        let watch = FileWatch::new([&path]);
        Ok(Self { rules: read(&path)?, path, watch })
    }

    pub(super) fn rules(&self) -> Rules {
        self.rules.clone().unwrap_or_default()
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let empty = || vec!["it is empty, so members may do all within realm and tenant".into()];
        let warnings = self.rules.as_ref().map_or_else(empty, Rules::warnings);
        warnings.iter().map(|warning| format!("{}: {warning}", self.path.display())).collect()
    }

    /// Applies each change of the file to `realm`. If the file becomes invalid, the old rules stay.
    pub(crate) async fn follow(mut self, realm: PubSub) {
        self.warn();
        loop {
            tokio::time::sleep(POLL).await;
            let realm = realm.clone();
            let polled = tokio::task::spawn_blocking(move || {
                if self.watch.poll() {
                    self.reload(&realm);
                }
                self
            });
            let Ok(file) = polled.await else {
                return tracing::error!("the rules file is no longer followed; restart the node");
            };
            self = file;
        }
    }

    fn reload(&mut self, realm: &PubSub) {
        let path = self.path.display();
        // A file that a failed script or a full disk has emptied must not open the realm.
        let emptied = || anyhow!("{path} is empty; write {{}} to lift all rules");
        match read(&self.path).and_then(|rules| rules.ok_or_else(emptied)) {
            Ok(rules) if self.rules.as_ref() == Some(&rules) => {
                tracing::info!("the rules of {path} are in force, unchanged");
            }
            Ok(rules) => {
                realm.set_rules(rules.clone());
                tracing::info!("the new rules of {path} are in force");
                self.rules = Some(rules);
                self.warn();
            }
            Err(error) => tracing::error!(
                "the old rules stay: {}",
                crate::terminal::escaped(&format!("{error:#}"))
            ),
        }
    }

    fn warn(&self) {
        self.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    }
}
