//! `cargo xtask clients`: the manual's examples and a fuzzer, with clients that are not ours.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::page::{Block, blocks, missing};
use crate::{build_for_tests, empty_folder, root, target};

const PAGES: [&str; 2] = ["docs/api.md", "docs/clients.md"];
/// As many as the most replicas that a request may ask for.
const NODES: &str = "7";
const EXAMPLE_TIME: Duration = Duration::from_secs(120);
const LONG_TIME: Duration = Duration::from_secs(1200);

/// A process that is killed when this is dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Workshop {
    folder: PathBuf,
    variables: Vec<(&'static str, OsString)>,
}

impl Workshop {
    /// Its output and errors go to the file `log`.
    fn start(&self, log: &str, words: &[&str]) -> Result<Running> {
        let log = File::create(self.folder.join(log))?;
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .current_dir(&self.folder)
            .envs(self.variables.clone())
            .env_remove("MESH_CERT");
        let child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn();
        Ok(Running(child.with_context(|| format!("cannot run {}", words[0]))?))
    }

    fn read(&self, log: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.folder.join(log))?).into())
    }

    fn run(&self, patience: Duration, words: &[&str]) -> Result<String> {
        let (mut process, deadline) = (self.start("last.log", words)?, Instant::now() + patience);
        loop {
            match process.0.try_wait()? {
                Some(status) if status.success() => return self.read("last.log"),
                Some(status) => {
                    bail!("{} ended with {status}:\n{}", words[0], self.read("last.log")?)
                }
                None if Instant::now() > deadline => {
                    bail!("{} took over {patience:?}:\n{}", words[0], self.read("last.log")?)
                }
                None => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }

    /// Starts `mesh dev`, and takes the variables that it prints.
    fn start_mesh(&mut self) -> Result<Running> {
        let (mut mesh, deadline) = (
            self.start("dev.log", &["mesh", "dev", "--nodes", NODES, "--dir", "mesh"])?,
            Instant::now() + EXAMPLE_TIME,
        );
        while !self.read("dev.log")?.contains("Ctrl-C") {
            ensure!(
                mesh.0.try_wait()?.is_none() && Instant::now() < deadline,
                "mesh dev did not start:\n{}",
                self.read("dev.log")?
            );
            std::thread::sleep(Duration::from_millis(50));
        }
        let printed = self.read("dev.log")?;
        for name in ["MESH_URL", "MESH_TOKEN"] {
            let value = printed
                .split_whitespace()
                .find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
            self.variables
                .push((name, value.with_context(|| format!("mesh dev printed no {name}"))?.into()));
        }
        self.variables.push(("MESH_CA", self.folder.join("mesh/ca/ca.pem").into()));
        Ok(mesh)
    }

    fn run_examples(&self, page: &str) -> Result<()> {
        let text = fs::read_to_string(root().join(page))?;
        let (blocks, mut functions) = (blocks(&text), String::new());
        ensure!(blocks.iter().any(|block| block.marker == "run"), "{page} has no example to run");
        for (at, Block { line, marker, language, text }) in blocks.iter().enumerate() {
            let output = match (*marker, *language, marker.strip_prefix("file: ")) {
                ("", ..) => continue,
                ("run", "sh", _) => {
                    self.run(EXAMPLE_TIME, &["sh", "-ec", &format!("{functions}{text}wait")])
                }
                ("run", "python", _) => self.run(EXAMPLE_TIME, &["python", "-c", text]),
                (_, "sh", Some(_)) => {
                    functions += text;
                    continue;
                }
                (_, _, Some(name)) => {
                    fs::write(self.folder.join(name), text)?;
                    continue;
                }
                _ => bail!("{page}:{line}: cannot {marker:?} a block of {language:?}"),
            };
            let output = output.with_context(|| format!("{page}:{line}"))?;
            let expected = blocks.get(at + 1).filter(|next| next.language == "text");
            if let Some(lacking) = expected.and_then(|expected| missing(&expected.text, &output)) {
                bail!("{page}:{line}: the output lacks\n{lacking}\nand is\n{output}");
            }
            eprintln!("{page}:{line}: ok");
        }
        Ok(())
    }

    fn fuzz(&self) -> Result<()> {
        // Without a provider, each call would wait until its deadline.
        let _provider = self.start("serve.log", &["mesh", "serve", "**"])?;
        let script = r#"exec schemathesis run "$MESH_URL/openapi.json" --tls-verify "$MESH_CA" \
            --header "Authorization: Bearer $MESH_TOKEN" --exclude-path /api/v1/events/stream \
            --checks not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance \
            --phases examples,coverage,fuzzing --max-examples 50 --seed 1 --workers 1 --request-timeout 60 --no-color"#;
        eprintln!("{}", self.run(LONG_TIME, &["sh", "-c", script])?);
        Ok(())
    }
}

pub(crate) fn run(fuzz: bool) -> Result<()> {
    build_for_tests()?;
    let target = target()?;
    let folder = empty_folder(target.join("clients/run"))?;
    for file in [
        "crates/mesh-proto/proto/mesh.proto",
        "xtask/clients/requirements.txt",
        "xtask/clients/hooks.py",
        "xtask/clients/standard.py",
    ] {
        fs::copy(root().join(file), folder.join(file.rsplit('/').next().unwrap_or(file)))?;
    }
    let (inherited, ours) = (
        std::env::var_os("PATH").unwrap_or_default(),
        [target.join("clients/venv/bin"), target.join("debug")],
    );
    let path = std::env::join_paths(ours.into_iter().chain(std::env::split_paths(&inherited)))?;
    let mut workshop = Workshop {
        folder,
        variables: vec![("PATH", path), ("SCHEMATHESIS_HOOKS", "hooks".into())],
    };
    if !target.join("clients/venv/bin/pip").exists() {
        workshop.run(LONG_TIME, &["python3", "-m", "venv", "../venv"])?;
    }
    eprintln!("installing the clients in {}", target.join("clients/venv").display());
    workshop.run(
        LONG_TIME,
        &[
            "python",
            "-m",
            "pip",
            "install",
            "--quiet",
            "--no-compile",
            "--requirement",
            "requirements.txt",
        ],
    )?;

    workshop.variables.extend(["no_proxy", "NO_PROXY"].map(|name| (name, "127.0.0.1".into())));
    let mut mesh = workshop.start_mesh()?;
    PAGES.into_iter().try_for_each(|page| workshop.run_examples(page))?;
    workshop.run(EXAMPLE_TIME, &["python", "standard.py"])?;
    eprintln!("gRPC health and reflection: ok");
    if fuzz {
        workshop.fuzz()?;
    }
    let log = workshop.read("dev.log")?;
    ensure!(
        mesh.0.try_wait()?.is_none() && !log.contains("panicked"),
        "the nodes did not come through unharmed:\n{log}"
    );
    Ok(())
}
