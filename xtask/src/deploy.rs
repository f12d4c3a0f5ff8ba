//! `cargo xtask deploy`: the chart, the Compose file and the unit, with real nodes and no engine.

use std::process::Command;

use anyhow::{Context, Result};

use crate::{build_for_tests, empty_folder, output, root, succeed, target};

const SANDBOX: [&str; 6] = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];

pub(crate) fn check() -> Result<()> {
    output(Command::new("unshare").args(SANDBOX).args(["ip", "-V"]))
        .context("this needs Linux, root, iproute2 and the right to make namespaces")?;
    build_for_tests()?;
    let (target, scripts) = (target()?, root().join("xtask/deploy"));
    let venv = target.join("deploy/venv");
    if !venv.join("bin/pip").exists() {
        succeed(Command::new("python3").args(["-m", "venv"]).arg(&venv))?;
    }
    let python = venv.join("bin/python");
    let install = "-m pip install --quiet --disable-pip-version-check --no-compile --requirement";
    succeed(Command::new(&python).args(install.split(' ')).arg(scripts.join("requirements.txt")))?;
    succeed(
        Command::new("unshare")
            .args(SANDBOX)
            .arg(python)
            .args(["-B", "-u"])
            .args([scripts.join("check.py"), target.join("debug/mesh")])
            .arg(root().join("crates/mesh-node/deploy"))
            .current_dir(empty_folder(target.join("deploy/run"))?),
    )
}
