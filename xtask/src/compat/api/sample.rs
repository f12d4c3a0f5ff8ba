//! Tiny workspaces with known changes, which show that the API check can fail.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{merge, read_crate, semver_checks};
use crate::{empty_folder, output};

/// Returns the merged JSON of two crates with these sources. `facade` is released and depends on
/// `inner`, which is not released, unless that is empty.
pub(super) fn workspace(folder: &Path, inner: &str, facade: &str) -> Result<Value> {
    let folder = empty_folder(folder.into())?;
    let mut crates = Vec::new();
    let sources = [("inner", inner), ("facade", facade)];
    for (name, source) in sources.into_iter().filter(|(_, source)| !source.is_empty()) {
        let (file, has_inner) = (format!("{name}.rs"), !crates.is_empty());
        fs::write(folder.join(&file), source)?;
        let command = |program| {
            let mut command = Command::new(program);
            command.current_dir(&folder).args([&file, "--crate-type=lib", "--edition=2024"]);
            command.args(["--extern", "inner=libinner.rmeta"].iter().filter(|_| has_inner));
            command
        };
        let mut rustdoc = command("rustdoc");
        output(rustdoc.env("RUSTC_BOOTSTRAP", "1").args(super::JSON_FLAGS).args(["-o", "."]))?;
        crates.push(read_crate(&folder.join(format!("{name}.json")))?);
        if name == "inner" {
            output(command("rustc").arg("--emit=metadata"))?;
        }
    }
    merge::merge(&crates, &["facade".into()])
}

/// Checks that cargo-semver-checks, as it is run here, sees into types that have moved to another
/// crate. It must report what they have lost, and neither the types themselves nor hidden methods.
pub(super) fn check_tool(tool: &Path, folder: &Path) -> Result<()> {
    let old = "pub struct Moved(u8); impl Moved { pub fn removed(&self) {} }
               #[doc(hidden)] impl Moved { pub fn internal(&self) {} }
               pub struct Renamed(u8);
               pub enum Extended { A }";
    let inner = "pub struct Moved(u8);
                 #[doc(hidden)] impl Moved { pub fn internal(&self, added: u8) {} }
                 pub struct Better(std::rc::Rc<u8>);
                 pub enum Extended { A, B }";
    let facade =
        "pub use inner::{Better, Extended, Moved}; #[deprecated] pub type Renamed = Better;";
    let old = workspace(&folder.join("old"), "", old)?;
    let new = workspace(&folder.join("new"), inner, facade)?;
    let report = semver_checks(tool, folder, &old, &new)?;
    let report = report.context("cargo-semver-checks passes a sample that is broken")?;
    let failures = report.lines().filter_map(|line| line.strip_prefix("--- failure "));
    let mut lints: Vec<_> = failures.filter_map(|line| line.split(':').next()).collect();
    lints.sort_unstable();
    ensure!(
        lints == ["auto_trait_impl_removed", "enum_variant_added", "inherent_method_missing"],
        "cargo-semver-checks misjudges a sample:\n{report}"
    );
    Ok(())
}
