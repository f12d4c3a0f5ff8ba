//! `cargo xtask dashboard`: the dashboard in a real browser, in front of real nodes.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{build_for_tests, root};

fn run_program(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let status = command
        .status()
        .with_context(|| format!("cannot run {program}; install Node.js 20 or later"))?;
    ensure!(status.success(), "{program} ended with {status}");
    Ok(())
}

/// With `screenshot`, it also writes the manual's picture.
pub(crate) fn run(screenshot: bool) -> Result<()> {
    build_for_tests()?;
    let mesh = std::env::current_exe()?.with_file_name("mesh");
    let folder =
        mesh.ancestors().nth(2).context("xtask is not in a target folder")?.join("dashboard");
    fs::create_dir_all(&folder)?;
    // Node.js looks for packages beside a script, and they do not belong among the sources.
    for file in fs::read_dir(root().join("xtask/dashboard"))? {
        let file = file?;
        fs::copy(file.path(), folder.join(file.file_name()))?;
    }
    let program = |name: &str| {
        let mut command = Command::new(name);
        command.current_dir(&folder).env("MESH", &mesh);
        command
    };
    run_program(program("npm").args(["install", "--no-audit", "--no-fund", "--ignore-scripts"]))?;
    run_program(program("node").args(["--test-reporter=spec", "tests.js"]))?;
    if screenshot {
        run_program(program("node").arg("screenshot.js").arg(root().join("docs/dashboard.png")))?;
    }
    Ok(())
}
