//! Runs `mesh` binaries as nodes and clients on loopback, with all their files in one folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::page::missing;
use crate::succeed;

/// How long any one step may take. It is long, since the machine may be busy.
const TIMEOUT: Duration = Duration::from_secs(90);

/// Repeats `attempt` until it succeeds, and returns its last error after [`TIMEOUT`].
pub(super) fn until<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let (deadline, mut pause) = (Instant::now() + TIMEOUT, Duration::from_millis(5));
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => {
                return Err(error.context(format!("after {TIMEOUT:?}")));
            }
            Err(_) => std::thread::sleep(pause),
        }
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// A child process whose output goes to files. It is killed when this is dropped.
pub(super) struct Process {
    child: Child,
    description: String,
    /// The path of its files, without their extensions `in`, `out` and `err`.
    files: PathBuf,
}

impl Process {
    /// The whole lines that it has written to standard output so far.
    pub(super) fn lines(&self) -> Result<Vec<String>> {
        let output = self.read("out")?;
        let whole = output.rsplit_once('\n').map_or("", |(whole, _)| whole);
        Ok(whole.lines().map(String::from).collect())
    }

    /// What it has written to standard error so far.
    pub(super) fn errors(&self) -> Result<String> {
        self.read("err")
    }

    fn read(&self, extension: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.files.with_extension(extension))?).into())
    }

    pub(super) fn wait(&mut self) -> Result<ExitStatus> {
        until(|| self.child.try_wait()?.with_context(|| format!("{} runs on", self.description)))
    }

    /// Waits for it to succeed, and returns its standard output.
    pub(super) fn finish(&mut self) -> Result<String> {
        let status = self.wait()?;
        let errors = self.errors()?;
        ensure!(status.success(), "{} ended with {status}: {}", self.description, errors.trim());
        self.read("out")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A `mesh` binary, with the folder and the environment variables that its commands run in.
#[derive(Clone)]
pub(super) struct Mesh {
    binary: PathBuf,
    folder: PathBuf,
    variables: BTreeMap<String, String>,
}

impl Mesh {
    pub(super) fn new(binary: &Path, folder: &Path) -> Self {
        Self { binary: binary.into(), folder: folder.into(), variables: BTreeMap::new() }
    }

    /// Returns a copy that also sets the variable `name`.
    pub(super) fn with(&self, name: &str, value: &str) -> Self {
        let mut copy = self.clone();
        copy.variables.insert(name.into(), value.into());
        copy
    }

    /// Returns a copy that does not set the variable `name`.
    pub(super) fn without(&self, name: &str) -> Self {
        let mut copy = self.clone();
        copy.variables.remove(name);
        copy
    }

    /// Returns a copy that runs another binary.
    pub(super) fn using(&self, binary: &Path) -> Self {
        Self { binary: binary.into(), ..self.clone() }
    }

    /// Returns a copy that is a client of `node`.
    pub(super) fn at(&self, node: &Node) -> Self {
        self.with("MESH_URL", &format!("https://{}", node.address()))
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    fn spawn(&self, program: &Path, args: &[&str], input: &str) -> Result<Process> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let files = self.path("output").join(COUNT.fetch_add(1, Ordering::Relaxed).to_string());
        fs::create_dir_all(self.path("output"))?;
        fs::write(files.with_extension("in"), input)?;
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("MESH_") || name == "RUST_LOG" {
                command.env_remove(name);
            }
        }
        command.args(args).current_dir(&self.folder).envs(&self.variables);
        command.stdin(File::open(files.with_extension("in"))?);
        command.stdout(File::create(files.with_extension("out"))?);
        command.stderr(File::create(files.with_extension("err"))?);
        let description = format!("`{} {}`", program.display(), args.join(" "));
        let child = command.spawn().with_context(|| format!("cannot run {description}"))?;
        Ok(Process { child, description, files })
    }

    /// Starts `mesh` with the words of `line` as its arguments, and `input` on standard input.
    pub(super) fn start(&self, line: &str, input: &str) -> Result<Process> {
        self.spawn(&self.binary, &line.split_whitespace().collect::<Vec<_>>(), input)
    }

    /// Runs a command that must succeed, and returns its output without the last line end.
    pub(super) fn run(&self, line: &str) -> Result<String> {
        Ok(self.start(line, "")?.finish()?.trim_end().into())
    }

    /// Runs a command with `--json`, and returns an array of the values that it printed.
    pub(super) fn json(&self, line: &str) -> Result<Value> {
        let output = self.run(&format!("{line} --json"))?;
        Ok(output.lines().map(serde_json::from_str::<Value>).collect::<Result<_, _>>()?)
    }

    /// Runs a command that must print exactly `expected`.
    pub(super) fn prints(&self, line: &str, expected: &str) -> Result<()> {
        let output = self.run(line)?;
        ensure!(output == expected, "`mesh {line}` printed {output:?}, and not {expected:?}");
        Ok(())
    }

    /// Runs a command whose output must have the lines of `expected`, where `...` is any text.
    pub(super) fn prints_like(&self, line: &str, expected: &str) -> Result<()> {
        let output = self.run(line)?;
        match missing(expected, &output) {
            Some(lacking) => bail!("`mesh {line}` printed {output:?}, which lacks {lacking:?}"),
            None => Ok(()),
        }
    }

    /// Runs a command that must exit with 1, and name `reason` on standard error.
    pub(super) fn fails(&self, line: &str, reason: &str) -> Result<()> {
        let mut process = self.start(line, "")?;
        let (status, errors) = (process.wait()?, process.errors()?);
        ensure!(
            status.code() == Some(1) && errors.contains(reason),
            "`mesh {line}` should fail with {reason:?}, but ended with {status}: {errors}"
        );
        Ok(())
    }

    /// Starts a GET of `route` with curl, using this client's node, CA and token.
    pub(super) fn start_get(&self, route: &str) -> Result<Process> {
        let variable = |name| self.variables.get(name).with_context(|| format!("no {name}"));
        let url = format!("{}{route}", variable("MESH_URL")?);
        let mut args = vec!["-sSN", "--fail-with-body", "--noproxy", "*", &url];
        args.extend(["--cacert", variable("MESH_CA")?, "--oauth2-bearer", variable("MESH_TOKEN")?]);
        self.spawn(Path::new("curl"), &args, "")
    }

    pub(super) fn get(&self, route: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.start_get(route)?.finish()?)?)
    }
}

/// A node's name and port, which stay the same across its restarts.
pub(super) struct Node {
    pub(super) name: &'static str,
    /// The number of both its UDP port and its API's TCP port.
    port: u16,
}

impl Node {
    /// Picks a free port below the range that Linux gives to outgoing connections, so that none of
    /// those takes it while the node restarts.
    pub(super) fn new(name: &'static str) -> Result<Self> {
        static TRIED: AtomicU32 = AtomicU32::new(0);
        for _ in 0..1000 {
            let offset = std::process::id() % 500 * 40 + TRIED.fetch_add(1, Ordering::Relaxed);
            let port = u16::try_from(10_000 + offset % 20_000)?;
            let address = ("127.0.0.1", port);
            if TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok() {
                return Ok(Self { name, port });
            }
        }
        bail!("cannot find a free port on 127.0.0.1")
    }

    pub(super) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Starts the node with `settings` added to its file, and waits until its API listens.
    pub(super) fn start(&self, mesh: &Mesh, settings: &str) -> Result<RunningNode> {
        let (address, file) = (self.address(), format!("{}.yaml", self.name));
        let text = format!("listen: {address}\napi: {{listen: '{address}', keys: keys.jsonl}}\n");
        fs::write(mesh.path(&file), text + settings)?;
        let mut process = mesh.start(&format!("run --config {file}"), "")?;
        let ended = until(|| {
            let ended = process.child.try_wait()?.is_some();
            ensure!(ended || process.errors()?.contains("the API is at"), "{file} does not start");
            Ok(ended)
        })?;
        ensure!(!ended, "{} did not start: {}", self.name, process.errors()?);
        Ok(RunningNode(process))
    }
}

/// The process of a node.
pub(super) struct RunningNode(Process);

impl RunningNode {
    /// Stops the node with SIGTERM. Fails if it had ended already, or has logged an error.
    pub(super) fn stop(mut self) -> Result<()> {
        let process = &mut self.0;
        let ended = process.child.try_wait()?.is_some();
        ensure!(!ended, "{} ended by itself: {}", process.description, process.errors()?);
        succeed(Command::new("sh").args(["-c", &format!("kill -TERM {}", process.child.id())]))?;
        process.finish()?;
        let log = process.errors()?;
        match log.lines().find(|line| line.contains(" ERROR ") || line.contains("panicked")) {
            Some(line) => bail!("{} logged: {line}", process.description),
            None => Ok(()),
        }
    }
}

/// Waits until each of `nodes` is ready and sees all of them alive.
pub(super) fn await_members(admin: &Mesh, nodes: &[Node]) -> Result<()> {
    for viewer in nodes {
        let client = admin.at(viewer);
        until(|| {
            let answer = client.get("/api/v1/members")?;
            let members = answer["members"].as_array().context("the answer lists no members")?;
            for Node { name, .. } in nodes {
                let alive = |member: &Value| member["name"] == *name && member["state"] == "alive";
                ensure!(members.iter().any(alive), "{} does not see {name} alive", viewer.name);
            }
            client.get("/readyz")
        })?;
    }
    Ok(())
}

/// Makes the CA of `com.example` in `ca`, and an identity in `ids` for each of `nodes`.
/// Returns a client that is an admin of the realm.
pub(super) fn make_realm(mesh: &Mesh, nodes: &[Node]) -> Result<Mesh> {
    mesh.run("ca init --realm com.example --dir ca")?;
    for Node { name, .. } in nodes {
        mesh.run(&format!("ca issue --ca ca --name {name} --out ids/{name}"))?;
    }
    let token = mesh.run("token issue --ca ca --client admin --admin --ttl 1d")?;
    Ok(mesh.with("MESH_CA", "ca/ca.pem").with("MESH_TOKEN", &token))
}

/// The settings of a node in the realm from [`make_realm`], with all of `nodes` as its seeds.
pub(super) fn realm_settings(node: &Node, nodes: &[Node]) -> String {
    let seeds: Vec<_> = nodes.iter().map(Node::address).collect();
    format!("realms: [{{identity: ids/{}, seeds: {seeds:?}, confirm_timeout: 30s}}]\n", node.name)
}
