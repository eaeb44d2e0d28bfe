//! MariaDB's `LOAD DATA` into MyISAM, the comparison in Voldemort's paper.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::data::{Dataset, key};
use crate::machine::{Process, Scratch, run, seconds, wait_for};

/// Its key cache and sort buffer hold the whole index.
pub fn load_seconds(dataset: Dataset, csv: &Path) -> Result<f64> {
    let folder = Scratch::new("mariadb")?;
    let data = format!("--datadir={}", folder.0.display());
    let socket = format!("--socket={}/socket", folder.0.display());
    let shared = ["--no-defaults", "--user=root", &data];
    run(Command::new("mariadb-install-db").args(shared))?;
    let mut command = Command::new("mariadbd");
    command.args(shared).args([&socket, "--skip-networking", "--key-buffer-size=1G", "--secure-file-priv="]);
    command.args(["--myisam-sort-buffer-size=1G", "--bulk-insert-buffer-size=256M"]);
    let _server = Process::start(command.stderr(Stdio::null()))?;

    let query =
        |text: &str| run(Command::new("mariadb").args(["--no-defaults", &socket, "-BN", "test", "-e", text]));
    wait_for("MariaDB", || query("select 1").is_ok())?;
    query(&format!(
        "create table t (k binary(12) primary key, v varbinary({})) engine=MyISAM",
        dataset.value_bytes
    ))?;
    let load =
        format!("load data infile '{}' into table t fields terminated by ',' ignore 1 lines", csv.display());
    let seconds = seconds(|| query(&load).map(drop))?;
    let value = query(&format!("select v from t where k = '{}'", key(7).escape_ascii()))?;
    let is_whole = query("select count(*) from t")?.trim() == dataset.records.to_string();
    ensure!(is_whole && value.trim().as_bytes() == dataset.value(7, 0), "MariaDB loaded other records");
    Ok(seconds)
}
