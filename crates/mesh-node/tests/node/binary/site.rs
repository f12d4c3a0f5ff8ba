//! A folder with a CA, and the processes started in it.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

/// Fails a test that would otherwise hang. No passing test comes near it.
const PATIENCE: Duration = Duration::from_secs(90);

pub(crate) fn until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "still waiting after {PATIENCE:?}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A running process, which is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    out: Receiver<String>,
    err: Receiver<String>,
    /// The lines of standard error that were passed over in looking for another.
    passed: Mutex<Vec<String>>,
}

fn lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = sync_channel(200_000);
    std::thread::spawn(move || {
        BufReader::new(pipe).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    receiver
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            out: lines(child.stdout.take().unwrap()),
            err: lines(child.stderr.take().unwrap()),
            passed: Mutex::default(),
            child,
        }
    }

    pub(crate) fn line(&self) -> String {
        self.out
            .recv_timeout(PATIENCE)
            .unwrap_or_else(|_| panic!("no output: {:?}", self.err.try_iter().collect::<Vec<_>>()))
    }

    /// The lines that it has written so far.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        self.out.try_iter()
    }

    /// Like [`logged`](Self::logged), for a line that can also have come while a node was starting.
    pub(crate) fn has_logged(&self, words: &str) {
        if !self.passed.lock().unwrap().iter().any(|line| line.contains(words)) {
            self.logged(words);
        }
    }

    /// What follows `words` in the next line of standard error that has them.
    pub(crate) fn logged(&self, words: &str) -> String {
        let (mut passed, deadline) = (self.passed.lock().unwrap(), Instant::now() + PATIENCE);
        while let Ok(line) =
            self.err.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            match line.split_once(words) {
                Some((_, rest)) => return rest.into(),
                None => passed.push(line),
            }
        }
        panic!("{words:?} is not in {passed:#?}");
    }

    pub(crate) fn write(&mut self, input: &[u8]) -> std::io::Result<()> {
        self.child.stdin.as_mut().unwrap().write_all(input)
    }

    /// The most memory that it has had, in MiB.
    #[cfg(target_os = "linux")]
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kib = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
        kib.parse::<u64>().unwrap() >> 10
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Its exit code, and the rest of its standard output and standard error.
    pub(crate) fn finish(mut self) -> (Option<i32>, Vec<String>, Vec<String>) {
        drop(self.child.stdin.take());
        until(|| self.child.try_wait().unwrap().is_some());
        (self.child.wait().unwrap().code(), self.out.iter().collect(), self.err.iter().collect())
    }

    #[track_caller]
    pub(crate) fn succeed(self) -> Vec<String> {
        let (code, out, err) = self.finish();
        assert_eq!(code, Some(0), "{err:#?}");
        out
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) struct NodeProcess {
    pub(crate) process: Process,
    pub(crate) address: String,
    pub(crate) url: String,
}

pub(crate) struct Site {
    folder: tempfile::TempDir,
    pub(crate) token: String,
    /// Further variables for the nodes that it starts.
    pub(crate) variables: Vec<(&'static str, String)>,
    /// Further variables for the commands that issue certificates and tokens.
    issuing: Vec<(&'static str, String)>,
}

impl Site {
    pub(crate) fn new() -> Self {
        Self::issuing_with(Vec::new())
    }

    pub(crate) fn issuing_with(issuing: Vec<(&'static str, String)>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut site = Self { folder, token: String::new(), variables: Vec::new(), issuing };
        site.run("ca init --realm com.acme --dir ca");
        let [token] = site.run("token issue --ca ca --client test --admin").try_into().unwrap();
        site.token = token;
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// `line` holds the arguments, separated by spaces.
    pub(crate) fn spawn(&self, line: &str) -> Process {
        self.spawn_with(&[], line)
    }

    pub(crate) fn spawn_with(&self, variables: &[(&str, &str)], line: &str) -> Process {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mesh"));
        command.args(line.split(' ')).current_dir(self.folder.path()).env_remove("RUST_LOG");
        if line.starts_with("ca ") || line.starts_with("token ") {
            command.envs(self.issuing.clone());
        }
        // A command whose node is killed ends soon.
        command.env("MESH_RETRY_FOR", "1s").envs(variables.iter().copied());
        Process::spawn(command.env("MESH_TOKEN", &self.token).env("MESH_CA", "ca/ca.pem"))
    }

    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Vec<String> {
        self.spawn(line).succeed()
    }

    /// Demands exit code 1, and one line on standard error with all of `words`.
    #[track_caller]
    pub(crate) fn refuses(&self, line: &str, words: &[&str]) {
        let (code, out, mut err) = self.spawn(line).finish();
        // It depends on the machine, not on the command.
        err.retain(|line| !line.contains("UDP buffers"));
        assert!(code == Some(1) && out.is_empty() && err.len() == 1, "{code:?} {out:?} {err:?}");
        assert!(
            words.iter().all(|word| err[0].contains(word)),
            "{words:?} are not all in {:?}",
            err[0]
        );
    }

    pub(crate) fn issue(&self, name: &str) {
        if !self.path(name).exists() {
            self.run(&format!("ca issue --ca ca --name {name} --out {name}"));
        }
    }

    /// Starts a node, at new ports each time, and waits until it is ready.
    pub(crate) fn node(&self, name: &str, seeds: &[&NodeProcess]) -> NodeProcess {
        self.node_with(name, seeds, "")
    }

    /// `more` is further keys of the realm, each after a comma.
    pub(crate) fn node_with(&self, name: &str, seeds: &[&NodeProcess], more: &str) -> NodeProcess {
        self.issue(name);
        let seeds: Vec<_> = seeds.iter().map(|seed| &seed.address).collect();
        let realm = format!("{{identity: {name}, seeds: {seeds:?}, confirm_timeout: 60s{more}}}");
        self.start(name, &format!("realms: [{realm}]"))
    }

    /// `settings` is all of a node's file but its addresses.
    pub(crate) fn start(&self, name: &str, settings: &str) -> NodeProcess {
        self.write(
            &format!("{name}.yaml"),
            format!("listen: 127.0.0.1:0\napi: {{listen: '127.0.0.1:0'}}\n{settings}\n"),
        );
        let variables: Vec<_> = self.variables.iter().map(|(name, it)| (*name, &**it)).collect();
        let process = self.spawn_with(&variables, &format!("run --config {name}.yaml"));
        // In a JSON log, more follows the message.
        let after = |words| process.logged(words).split('"').next().unwrap().to_owned();
        let (address, url) = (after("listens on UDP "), after("the API is at "));
        process.logged("is ready");
        NodeProcess { process, address, url }
    }

    /// Starts `mesh sub`, and waits until its subscription is in force.
    pub(crate) fn subscribe(&self, node: &NodeProcess, arguments: &str) -> Process {
        let process = self.spawn(&format!("sub --url {} {arguments}", node.url));
        process.logged("Subscribed");
        process
    }

    /// The body that `curl` gets from `route`, with `options`.
    pub(crate) fn curl(&self, node: &NodeProcess, route: &str, options: &[&str]) -> String {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "--cacert", "ca/ca.pem"]).args(options);
        curl.arg(format!("{}{route}", node.url)).current_dir(self.folder.path());
        Process::spawn(&mut curl).succeed().join("\n")
    }

    /// Starts a gateway that lets `settings` from this site's realm into `cloud`, and a member of each.
    /// It gives the three, and the options with which a command reaches the member of `cloud`.
    pub(crate) fn gateway(&self, settings: &str) -> ([NodeProcess; 3], String) {
        self.run("ca init --realm cloud --dir cloud");
        self.run("ca issue --ca ca --name bridge --role gateway --out near");
        self.run("ca issue --ca cloud --name bridge --role gateway --out far");
        self.run("ca issue --ca cloud --name remote --out remote");
        let policy = format!("{{from_realm: com.acme, to_realm: cloud, {settings}}}");
        self.write(
            "policy.yaml",
            format!("gateway: {{realms: [com.acme, cloud], policies: [{policy}]}}"),
        );
        let realms = "gateway: policy.yaml\nrealms: [{identity: near}, {identity: far}]";
        let gateway = self.start("bridge", realms);
        let [local, remote] = ["local", "remote"]
            .map(|name| self.node_with(name, &[&gateway], ", isolation: gateway"));
        let token = self.run("token issue --ca cloud --client reader --admin").concat();
        let reach = format!("--url {} --ca cloud/ca.pem --token {token}", remote.url);
        until(|| self.run(&format!("federation list {reach}")).concat().contains("com.acme"));
        ([gateway, local, remote], reach)
    }

    /// Each member as `name state`, in the view of `node`.
    pub(crate) fn members(&self, node: &NodeProcess) -> Vec<String> {
        let table = self.run(&format!("members --url {}", node.url));
        table[1..]
            .iter()
            .map(|row| row.split_whitespace().take(2).collect::<Vec<_>>().join(" "))
            .collect()
    }
}
