//! Merges the rustdoc JSON of a workspace's crates into that of one crate.
//!
//! Rustdoc describes an item only in the crate that defines it. Other crates refer to it by an id
//! of their own, which their `paths` table turns into its path. Here each such reference is
//! followed, and the item is copied under a new id. The result has one module for each released
//! crate, and only the items that those modules lead to.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value, json};

/// The version of rustdoc's JSON that this module and its neighbours understand.
const FORMAT_VERSION: u64 = 57;
/// The name of the merged crate, which starts each path in a report of cargo-semver-checks.
const NAME: &str = "workspace";

/// An item, as the index of a crate's JSON and the id that it has there.
type Source = (usize, u64);

struct Merger<'a> {
    crates: &'a [Value],
    crate_names: Vec<&'a str>,
    /// Where each item of the workspace is defined, by its [`key`].
    definitions: HashMap<String, Source>,
    local_ids: HashMap<Source, u64>,
    /// The new ids of items outside the workspace, by their [`key`].
    foreign_ids: HashMap<String, u64>,
    /// The names of the crates outside the workspace. Their ids are their positions plus one.
    foreign_crates: Vec<&'a str>,
    /// The items that have a new id, and are still to be copied.
    pending: Vec<Source>,
    index: Map<String, Value>,
    paths: Map<String, Value>,
}

/// Identifies an item across crates by its kind and path, from an entry of a `paths` table.
fn key(summary: &Value) -> String {
    format!("{} {}", summary["kind"], summary["path"])
}

/// Looks up `id` in the table `index` or `paths` of a crate's JSON. A missing entry is null.
pub(super) fn entry<'a>(json: &'a Value, table: &str, id: &Value) -> &'a Value {
    &json[table][id.to_string()]
}

/// The elements of a JSON array, or none for any other value.
pub(super) fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Splits an enum in serde's default form into its variant's name and its content.
pub(super) fn variant(value: &Value) -> (&str, &Value) {
    match value.as_object().and_then(|object| object.iter().next()) {
        Some((name, content)) => (name, content),
        None => (value.as_str().unwrap_or_default(), &Value::Null),
    }
}

pub(super) fn is_hidden(item: &Value) -> bool {
    elements(&item["attrs"]).iter().any(|attribute| attribute["other"] == "#[doc(hidden)]")
}

/// Returns one crate with a module for each of `released` that is among `crates`.
pub(super) fn merge(crates: &[Value], released: &[String]) -> Result<Value> {
    let mut merger = Merger::new(crates)?;
    let mut modules = Vec::new();
    for (at, json) in crates.iter().enumerate() {
        if released.iter().any(|name| name == merger.crate_names[at]) {
            modules.push(merger.new_id(at, &json["root"])?);
        }
        // No type of this crate lists the impls for other crates' types, so they are roots too.
        for item in json["index"].as_object().context("there is no index")?.values() {
            let block = &item["inner"]["impl"];
            let implementer = entry(json, "paths", &block["for"]["resolved_path"]["id"]);
            let is_own = item["crate_id"] == 0 && block["blanket_impl"].is_null();
            if block.is_object() && is_own && implementer["crate_id"] != 0 {
                merger.new_id(at, &item["id"])?;
            }
        }
    }
    while let Some(source) = merger.pending.pop() {
        merger.copy(source)?;
    }
    // cargo-semver-checks needs an id for `Sized`, even if no item mentions it.
    merger.foreign_id("core", &json!({"kind": "trait", "path": ["core", "marker", "Sized"]}));
    Ok(merger.finish(&modules))
}

impl<'a> Merger<'a> {
    fn new(crates: &'a [Value]) -> Result<Self> {
        let (mut crate_names, mut definitions) = (Vec::new(), HashMap::new());
        for (at, json) in crates.iter().enumerate() {
            let version = &json["format_version"];
            ensure!(
                *version == FORMAT_VERSION,
                "rustdoc writes JSON of version {version}; adapt xtask/src/compat/api to it"
            );
            let root = entry(json, "index", &json["root"]);
            crate_names.push(root["name"].as_str().context("a crate has no name")?);
            for (id, summary) in json["paths"].as_object().context("there are no paths")? {
                if summary["crate_id"] == 0 {
                    definitions.insert(key(summary), (at, id.parse()?));
                }
            }
        }
        Ok(Self {
            crates,
            crate_names,
            definitions,
            local_ids: HashMap::new(),
            foreign_ids: HashMap::new(),
            foreign_crates: Vec::new(),
            pending: Vec::new(),
            index: Map::new(),
            paths: Map::new(),
        })
    }

    /// The id 0 is left for the root of the merged crate.
    fn next_id(&self) -> u64 {
        (1 + self.local_ids.len() + self.foreign_ids.len()) as u64
    }

    /// Returns the new id of what crate number `at` calls `id`, and sees that it gets copied.
    fn new_id(&mut self, at: usize, id: &Value) -> Result<u64> {
        let summary = entry(&self.crates[at], "paths", id);
        let source = match summary["path"][0].as_str().filter(|_| summary["crate_id"] != 0) {
            None => (at, id.as_u64().context("an id is not a number")?),
            Some(name) if !self.crate_names.contains(&name) => {
                return Ok(self.foreign_id(name, summary));
            }
            Some(_) => match self.definitions.get(&key(summary)) {
                Some(source) => *source,
                None => bail!("no crate defines the {}", key(summary)),
            },
        };
        let next = self.next_id();
        Ok(*self.local_ids.entry(source).or_insert_with(|| {
            self.pending.push(source);
            next
        }))
    }

    fn foreign_id(&mut self, crate_name: &'a str, summary: &Value) -> u64 {
        let next = self.next_id();
        *self.foreign_ids.entry(key(summary)).or_insert_with(|| {
            let known = self.foreign_crates.iter().position(|name| *name == crate_name);
            let position = known.unwrap_or_else(|| {
                self.foreign_crates.push(crate_name);
                self.foreign_crates.len() - 1
            });
            let mut summary = summary.clone();
            summary["crate_id"] = (position + 1).into();
            self.paths.insert(next.to_string(), summary);
            next
        })
    }

    fn copy(&mut self, source: Source) -> Result<()> {
        let (at, old_id, id) = (source.0, Value::from(source.1), self.local_ids[&source]);
        let json = &self.crates[at];
        let mut item = entry(json, "index", &old_id).clone();
        if item.is_null() {
            return Ok(());
        }
        prune(json, &mut item["inner"]);
        self.renumber(at, &mut item["inner"])?;
        (item["id"], item["docs"], item["links"]) = (id.into(), Value::Null, json!({}));
        if item["visibility"].is_object() {
            // A restriction to a module holds that module's id.
            item["visibility"] = "crate".into();
        }
        if item["inner"]["struct_field"].is_object() && is_hidden(&item) {
            // Rustdoc shows a hidden field as private, so its struct could never be built by users.
            item["visibility"] = "crate".into();
        }
        if let Some(module) = item["inner"].get_mut("module") {
            module["is_crate"] = false.into();
        }
        self.index.insert(id.to_string(), item);
        let mut summary = entry(json, "paths", &old_id).clone();
        if let Some(Value::Array(path)) = summary.get_mut("path") {
            path.insert(0, NAME.into());
            self.paths.insert(id.to_string(), summary);
        }
        Ok(())
    }

    /// Replaces the ids in an item's `inner`. Every number in there is an id.
    fn renumber(&mut self, at: usize, value: &mut Value) -> Result<()> {
        match value {
            Value::Number(_) => self.new_id(at, value).map(|id| *value = id.into()),
            Value::Array(values) => values.iter_mut().try_for_each(|one| self.renumber(at, one)),
            Value::Object(fields) => fields.values_mut().try_for_each(|one| self.renumber(at, one)),
            _ => Ok(()),
        }
    }

    fn finish(mut self, modules: &[u64]) -> Value {
        let root = json!({
            "id": 0, "crate_id": 0, "name": NAME, "span": null, "visibility": "public",
            "docs": null, "links": {}, "attrs": [], "deprecation": null,
            "inner": {"module": {"is_crate": true, "items": modules, "is_stripped": false}},
        });
        self.index.insert("0".into(), root);
        self.paths.insert("0".into(), json!({"crate_id": 0, "path": [NAME], "kind": "module"}));
        let describe = |(id, name): (u64, _)| {
            (id.to_string(), json!({"name": name, "html_root_url": null, "path": ""}))
        };
        let external_crates: Map<_, _> = (1..).zip(&self.foreign_crates).map(describe).collect();
        let mut merged = json!({
            "root": 0, "crate_version": "0.0.0", "includes_private": true,
            "external_crates": external_crates, "format_version": FORMAT_VERSION,
            "target": self.crates.first().map(|json| &json["target"]),
        });
        (merged["index"], merged["paths"]) = (self.index.into(), self.paths.into());
        merged
    }
}

/// Drops what no user can name from an item's `inner`, which makes the result far smaller: the
/// private items of a module or an inherent impl, and the copies of blanket impls on each type.
///
/// Hidden impls go too, since cargo-semver-checks takes their methods for public ones.
fn prune(json: &Value, inner: &mut Value) {
    let Some((kind, content)) = inner.as_object_mut().and_then(|inner| inner.iter_mut().next())
    else {
        return;
    };
    let has_private_items = kind == "module" || (kind == "impl" && content["trait"].is_null());
    if let Some(Value::Array(items)) = content.get_mut("items").filter(|_| has_private_items) {
        items.retain(|id| entry(json, "index", id)["visibility"] == "public");
    }
    if let Some(Value::Array(impls)) = content.get_mut("impls") {
        impls.retain(|id| {
            let item = entry(json, "index", id);
            item["inner"]["impl"]["blanket_impl"].is_null() && !is_hidden(item)
        });
    }
}
