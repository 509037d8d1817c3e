//! Files that hold media or call data, and so are for their owner alone.

use std::fs::{File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

const OWNER_ONLY: u32 = 0o600;
const GROUP_AND_OTHERS: u32 = 0o077;

/// Makes an empty file, or empties the one that is there.
pub fn create(path: &Path) -> io::Result<File> {
    // Emptied last, so that a refusal leaves it as it was.
    let file = open(File::options().write(true).create(true).truncate(false), path)?;
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(file)
}

/// A file that exists loses the rights of its group and of others. A pipe or a device stores
/// nothing, and keeps its mode.
pub(crate) fn open(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
    let file = options.mode(OWNER_ONLY).open(path)?;
    let metadata = file.metadata()?;
    let mode = metadata.permissions().mode();
    if metadata.is_file() && mode & GROUP_AND_OTHERS != 0 {
        file.set_permissions(Permissions::from_mode(mode & !GROUP_AND_OTHERS)).map_err(
            |error| {
                let cause = format!("others may open it, and its mode cannot be changed ({error})");
                io::Error::new(error.kind(), cause)
            },
        )?;
    }
    Ok(file)
}
