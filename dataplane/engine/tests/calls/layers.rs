//! The engine's modules import in one direction only.

use std::path::Path;

/// Each may name only itself and those before it.
const LAYERS: [&str; 15] = [
    "base",
    "shared",
    "source",
    "up",
    "payload",
    "mux",
    "context",
    "rtp",
    "tdm",
    "transfer",
    "switch",
    "processor",
    "command",
    "engine",
    "codec_engine",
];

/// Checks the file or folder at `path`, which is `depth` modules below the crate's root.
fn check(path: &Path, depth: usize, allowed: &[&str]) {
    if path.ends_with("tests") {
        return;
    }
    if path.is_dir() {
        for entry in path.read_dir().unwrap() {
            let path = entry.unwrap().path();
            check(&path, depth + usize::from(!path.ends_with("mod.rs")), allowed);
        }
        return;
    }
    let text = std::fs::read_to_string(path).unwrap();
    let code = text.split("mod tests {").next().unwrap().lines();
    for line in code.filter(|line| !line.trim_start().starts_with("//")) {
        let root = "super::".repeat(depth);
        for rest in line.split("crate::").skip(1).chain(line.split(&root).skip(1)) {
            let name = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(allowed.contains(&name), "{} may not have `{line}`", path.display());
        }
    }
}

#[test]
fn no_module_imports_one_that_comes_after_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for entry in source.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap();
        if name != "lib" {
            let at = LAYERS.iter().position(|layer| name == *layer);
            check(&path, 1, &LAYERS[..=at.expect("every module has its place in LAYERS")]);
        }
    }
}
