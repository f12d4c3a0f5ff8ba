//! The manual, followed word for word.

#[path = "../../../../../xtask/src/page.rs"]
mod page;

use std::fs;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use self::page::{Block, blocks, missing};
use super::site::*;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn read(page: &str) -> String {
    fs::read_to_string(root().join(page)).unwrap()
}

/// A user's terminal. All that was started in it is killed when this is dropped.
struct Shell {
    bash: Process,
    group: String,
    folder: tempfile::TempDir,
}

impl Shell {
    fn open() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let binaries = Path::new(env!("CARGO_BIN_EXE_mesh")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command.env_clear().env("PATH", path).current_dir(folder.path()).process_group(0);
        let mut bash = Process::spawn(&mut command);
        bash.write(b"set -E; trap 'failed=yes' ERR; echo $$\n").unwrap();
        Self { group: bash.line(), bash, folder }
    }

    /// Whether every command succeeded, and what they printed.
    fn enter(&mut self, commands: &str) -> (bool, String) {
        let input =
            format!("failed=no; {{\n{commands}}} > .output 2>&1 < /dev/null; echo $failed\n");
        self.bash.write(input.as_bytes()).unwrap();
        (self.bash.line() == "no", fs::read_to_string(self.folder.path().join(".output")).unwrap())
    }

    /// Enters each `sh` block, and demands the `text` block that follows it.
    fn follow(&mut self, page: &str, blocks: &[Block<'_>]) {
        for (at, block) in blocks.iter().enumerate().filter(|(_, block)| block.language == "sh") {
            let expected = blocks.get(at + 1).filter(|next| next.language == "text");
            let deadline = Instant::now() + Duration::from_secs(60);
            loop {
                let (succeeded, output) = self.enter(&block.text);
                let lacking = expected.and_then(|expected| missing(&expected.text, &output));
                println!("{page}:{}\n{output}", block.line);
                if succeeded && lacking.is_none() {
                    break;
                }
                assert!(
                    block.marker == "soon" && Instant::now() < deadline,
                    "{page}:{}: succeeded: {succeeded}; lacking: {lacking:?}\n{}",
                    block.line,
                    self.enter("tail -n 15 */log\n").1
                );
                std::thread::sleep(Duration::from_millis(200));
            }
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ =
            Command::new("bash").args(["-c", &format!("kill -KILL -- -{}", self.group)]).status();
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_step_by_step_page_and_the_operations_after_it_work_as_written() {
    // The pages' ports are fixed, so each run takes addresses that no other has. They are as long
    // as the pages' own, which keeps the columns of tables.
    let (_claim, network) = (1..100)
        .map(|number| format!("127.{}.{}.1", number / 10, number % 10))
        .find_map(|network| Some((TcpListener::bind(format!("{network}0:8443")).ok()?, network)))
        .unwrap();
    let steps = read("docs/getting-started.md").replace("127.0.0.1", &network);
    let steps = blocks(&steps);
    let (building, stopping) = steps.split_at(steps.len() - 1);

    let mut shell = Shell::open();
    shell.follow("getting-started.md", building);
    let (_, trail) = shell.enter("mesh audit tail bridge/data --json -n 1000\n");
    assert!(trail.contains("plant.water") && !trail.contains("badge"), "{trail}");
    shell.follow("operations.md", &blocks(&read("docs/operations.md")));
    shell.follow("getting-started.md", stopping);
    assert_eq!(shell.enter("jobs -r\n"), (true, String::new()));
}

#[test]
fn every_yaml_example_passes_the_check() {
    let site = Site::new();
    for (realm, name, out) in [
        ("com.acme.plant", "bridge-1", "plant"),
        ("com.acme.cloud", "bridge-1", "cloud"),
        ("com.a", "gateway", "gateway"),
    ] {
        site.run(&format!("ca init --realm {realm} --dir {out}-ca"));
        site.run(&format!("ca issue --ca {out}-ca --name {name} --role gateway --out ids/{out}"));
    }
    site.run("ca issue --ca ca --name node1 --out ids/node1");
    site.run("ca intermediate --ca ca --out renewer");
    site.run("ca init --realm org.market --dir market");
    fs::copy(site.path("market/ca.pem"), site.path("market-ca.pem")).unwrap();

    for page in ["access", "certificates", "configuration", "federation", "gateways", "networks"] {
        let text = read(&format!("docs/{page}.md"));
        let examples = blocks(&text).into_iter().filter(|block| block.language == "yaml");
        // An example that starts with its file's name may be referred to by another, so all are
        // saved first.
        let save = |Block { line, text, .. }| {
            let name = text.strip_prefix("# ").and_then(|rest| rest.split_whitespace().next());
            let name = name.map_or(format!("{page}-{line}.yaml"), String::from);
            site.write(&name, &text);
            name
        };
        let names: Vec<_> = examples.map(save).collect();
        assert!(!names.is_empty(), "{page} has no example");
        for name in names {
            let (code, _, said) = site.spawn(&format!("check {name}")).finish();
            assert_eq!(code, Some(0), "{page}: {said:#?}");
        }
    }
}

/// As GitHub makes it from a heading.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let files = fs::read_dir(root().join("docs")).unwrap();
    let files = files.map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    let pages: Vec<_> = files.filter(|name| name.ends_with(".md")).collect();
    for page in &pages {
        assert!(read("README.md").contains(&format!("]({page})")), "the README lacks {page}");
    }
    for page in pages.iter().map(String::as_str).chain(["README.md"]) {
        let (path, text) = (root().join(page), read(page));
        let prose: String = text.split("```").step_by(2).collect();
        let links = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, part) = link.split_once('#').unwrap_or((link, ""));
            let to = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let is_part = |line: &str| line.starts_with('#') && anchor(line) == part;
            let found = to.exists()
                && (part.is_empty() || fs::read_to_string(to).unwrap().lines().any(is_part));
            assert!(found, "{page} links to {link}");
        }
    }
}
