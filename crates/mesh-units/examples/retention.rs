//! Works out the highest rate of writing at which a disk holds events for a given time.
//!
//! `cargo run -p mesh-units --example retention -- "500 GiB" 30d`

use std::process::ExitCode;

use mesh_units::{ParseError, parse_duration, parse_size};

fn bytes_per_second(disk: &str, age: &str) -> Result<f64, ParseError> {
    Ok(parse_size(disk)? as f64 / parse_duration(age)?.as_secs_f64())
}

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1);
    let disk = arguments.next().unwrap_or_else(|| "100 GiB".into());
    let age = arguments.next().unwrap_or_else(|| "7d".into());
    match bytes_per_second(&disk, &age) {
        Ok(rate) => {
            println!("{disk} holds {age} of events at up to {rate:.0} bytes a second");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
