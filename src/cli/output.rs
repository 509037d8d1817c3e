//! The files that the tools write from a capture.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};

/// For its owner alone, as it holds media or addresses.
pub(super) fn create(path: &Path) -> anyhow::Result<File> {
    nbgw_control::private_file::create(path)
        .with_context(|| format!("cannot write {}", path.display()))
}

pub(super) fn refuse_overwriting(input: &Path, output: &Path) -> anyhow::Result<()> {
    let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let is_same = input.is_file() && identity(input) == identity(output);
    ensure!(!is_same, "{} is an input too; name another output", output.display());
    Ok(())
}
