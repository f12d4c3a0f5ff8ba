//! Lists the public API of a [merged](super::merge) crate as lines of text, and compares two lists.
//!
//! A type is named by its released path, whichever crate defines it. So a type that has moved, or
//! that has a new name and keeps the old one as an alias, gives the same lines as before.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::merge::{elements, entry, is_hidden, variant};
use super::render::{Renderer, UNRELEASED};

/// A path by which users can name an item, and that item's id.
type PublicPath<'a> = (String, &'a Value);
/// What is said about each item: a signature, or a further path of a type.
type Lines = BTreeMap<String, BTreeSet<String>>;

pub(super) struct Comparison {
    /// How many lines the old side has.
    pub(super) count: usize,
    pub(super) problems: Vec<String>,
}

/// Finds each line of `old` that `new` lacks. That includes changes that callers may not notice,
/// such as a parameter that has become generic.
pub(super) fn compare(old: &Value, new: &Value) -> Result<Comparison> {
    let old_paths = public_paths(old);
    ensure!(!old_paths.is_empty(), "the release has no public items");
    // Each item is named by the shortest of its paths, as the release had them.
    let mut ranked: Vec<_> = old_paths.iter().map(|(path, _)| path.as_str()).collect();
    ranked.sort_by_key(|path| (path.matches("::").count(), *path));
    let (old, new) = (lines(old, &old_paths, &ranked), lines(new, &public_paths(new), &ranked));
    let mut problems = Vec::new();
    for (item, before) in &old {
        match new.get(item) {
            None => problems.push(format!("gone: {item}")),
            Some(after) => problems.extend(before.difference(after).map(|line| {
                let now: Vec<_> = after.difference(before).map(String::as_str).collect();
                format!("changed: {item}\n    was {line}\n    is  {}", now.join("\n    and "))
            })),
        }
    }
    Ok(Comparison { count: old.values().map(BTreeSet::len).sum(), problems })
}

fn name(item: &Value) -> &str {
    item["name"].as_str().unwrap_or_default()
}

fn public_paths(json: &Value) -> Vec<PublicPath<'_>> {
    let mut found = Vec::new();
    walk(json, &json["root"], "", &mut Vec::new(), &mut found);
    found
}

/// Adds the paths under the module `id`. `open` has the modules being walked, which ends cycles.
fn walk<'a>(
    json: &'a Value,
    id: &'a Value,
    prefix: &str,
    open: &mut Vec<&'a Value>,
    found: &mut Vec<PublicPath<'a>>,
) {
    if open.contains(&id) {
        return;
    }
    open.push(id);
    let inner = &entry(json, "index", id)["inner"];
    for child in
        elements(&inner["module"]["items"]).iter().chain(elements(&inner["enum"]["variants"]))
    {
        let item = entry(json, "index", child);
        let (name, target) = match variant(&item["inner"]) {
            _ if is_hidden(item) => continue,
            ("use", import) if import["is_glob"] == true => {
                walk(json, &import["id"], prefix, open, found);
                continue;
            }
            ("use", import) => (name(import), &import["id"]),
            _ => (name(item), child),
        };
        let defined = entry(json, "index", target);
        if !is_hidden(defined) {
            found.push((format!("{prefix}{name}"), target));
            if defined["inner"]["module"].is_object() {
                walk(json, target, &format!("{prefix}{name}::"), open, found);
            }
        }
    }
    open.pop();
}

/// If `id` is an alias that only gives a type of the workspace another name, returns that type.
fn renamed_type<'a>(json: &'a Value, id: &'a Value) -> &'a Value {
    let alias = &entry(json, "index", id)["inner"]["type_alias"];
    let target = &alias["type"]["resolved_path"];
    let arguments = elements(&target["args"]["angle_bracketed"]["args"]).iter();
    let arguments = arguments.map(|one| one.get("lifetime").unwrap_or(&one["type"]["generic"]));
    let parameters = elements(&alias["generics"]["params"]).iter().map(|one| &one["name"]);
    let is_local = entry(json, "index", &target["id"]).is_object();
    if is_local && arguments.eq(parameters) { renamed_type(json, &target["id"]) } else { id }
}

/// Describes the items at the `released` paths, of which earlier ones are preferred as names.
fn lines(json: &Value, paths: &[PublicPath], released: &[&str]) -> Lines {
    let mut by_path: HashMap<&str, Vec<&Value>> = HashMap::new();
    for (path, id) in paths {
        by_path.entry(path).or_default().push(id);
    }
    let items: Vec<_> = released
        .iter()
        .flat_map(|path| by_path.get(path).into_iter().flatten().map(move |id| (*path, *id)))
        .collect();
    let mut names = HashMap::new();
    for (path, id) in &items {
        names.entry(renamed_type(json, id).to_string()).or_insert(*path);
    }

    let mut list = List { json, lines: Lines::new() };
    let renderer = Renderer::new(json, &names);
    for (path, named) in items {
        let id = renamed_type(json, named);
        let item = entry(json, "index", id);
        match variant(&item["inner"]) {
            ("module", _) => list.add(path, "a module".into()),
            (kind @ ("struct" | "enum" | "union" | "trait"), content) => {
                let first = names[&id.to_string()];
                list.add(path, format!("the {kind} {first}"));
                // An alias can stand for a struct's type, but not for its constructor.
                if named == id && has_constructor(json, content) {
                    list.add(&format!("{path} as a value"), "a constructor".into());
                }
                if first == path {
                    list.add_type(&renderer, path, content);
                }
            }
            ("", _) => list.add(path, format!("a re-export of {}", renderer.name(id))),
            _ => list.add(path, renderer.item(item)),
        }
    }
    for item in json["index"].as_object().into_iter().flat_map(|index| index.values()) {
        if let Some(block) = item["inner"].get("impl").filter(|_| !is_hidden(item)) {
            list.add_impl(&renderer, block);
        }
    }
    list.lines
}

/// Whether users can write a struct's name as a value, as in `Marker` or `Id(7)`.
fn has_constructor(json: &Value, content: &Value) -> bool {
    let is_public = |id| {
        let field = entry(json, "index", id);
        field["visibility"] == "public" && !is_hidden(field)
    };
    match variant(&content["kind"]) {
        ("unit", _) => true,
        ("tuple", fields) => elements(fields).iter().all(is_public),
        _ => false,
    }
}

struct List<'a> {
    json: &'a Value,
    lines: Lines,
}

impl<'a> List<'a> {
    fn add(&mut self, item: &str, line: String) {
        self.lines.entry(item.into()).or_default().insert(line);
    }

    /// The items with these ids that rustdoc shows.
    fn shown(&self, ids: &'a Value) -> Vec<&'a Value> {
        let items = elements(ids).iter().map(|id| entry(self.json, "index", id));
        items.filter(|item| item.is_object() && !is_hidden(item)).collect()
    }

    /// The fields of a struct or a variant that rustdoc shows.
    fn fields(&self, content: &'a Value) -> Vec<&'a Value> {
        let (_, shape) = variant(&content["kind"]);
        self.shown(shape.get("fields").unwrap_or(shape))
    }

    /// Adds a type's or a trait's generics, fields, variants and associated items.
    fn add_type(&mut self, renderer: &Renderer, path: &str, content: &'a Value) {
        let renderer = renderer.within(&content["generics"]);
        self.add(path, format!("generic over{}", renderer.generics(&content["generics"])));
        for field in self.fields(content).into_iter().filter(|one| one["visibility"] == "public") {
            self.add(&format!("{path}.{}", name(field)), renderer.item(field));
        }
        for item in self.shown(&content["variants"]) {
            let (path, content) = (format!("{path}::{}", name(item)), &item["inner"]["variant"]);
            self.add(&path, format!("a {} variant", variant(&content["kind"]).0));
            for field in self.fields(content) {
                self.add(&format!("{path}.{}", name(field)), renderer.item(field));
            }
        }
        if content["bounds"].is_array() {
            self.add(path, format!("a subtrait of [{}]", renderer.bounds(&content["bounds"])));
        }
        for item in self.shown(&content["items"]) {
            self.add(&format!("{path}::{}", name(item)), renderer.item(item));
        }
    }

    /// Adds the methods of an inherent impl, or a trait's impl with its associated types. Auto
    /// traits are left to cargo-semver-checks.
    fn add_impl(&mut self, renderer: &Renderer, block: &'a Value) {
        if block["is_synthetic"] == true || !block["blanket_impl"].is_null() {
            return;
        }
        let renderer = renderer.within(&block["generics"]);
        let implementer = renderer.type_name(&block["for"]);
        let generics = renderer.generics(&block["generics"]);
        let renderer = renderer.with_self(&implementer);
        let is_inherent = block["trait"].is_null();
        let heading = match is_inherent {
            true => implementer.clone(),
            false => format!("impl {} for {implementer}", renderer.path(&block["trait"])),
        };
        if heading.contains(UNRELEASED) {
            return;
        }
        if !is_inherent {
            self.add(&heading, format!("impl{generics}"));
        }
        for item in self.shown(&block["items"]) {
            if is_inherent || item["inner"]["assoc_type"].is_object() {
                let line = format!("{} in impl{generics}", renderer.item(item));
                self.add(&format!("{heading}::{}", name(item)), line.replace(" in impl<>", ""));
            }
        }
    }
}
