//! The shape of the source: no files that import each other in a circle, and no word of proxy-wasm's
//! workarounds outside its adapter.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{Item, UseTree};

type Name = Vec<String>;

/// One file, by its module's path.
#[derive(Default)]
struct Module {
    /// Each name that it imports, with the path as written.
    imports: BTreeMap<String, Name>,
    /// Every path that it uses, apart from re-exports.
    uses: Vec<Name>,
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| {
        if path.is_dir() {
            files(&path)
        } else {
            vec![path]
        }
    });
    all.filter(|path| path.extension().is_some_and(|ending| ending == "rs"))
        .collect()
}

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn leaves(tree: &UseTree, mut path: Name) -> Vec<(String, Name)> {
    let (name, alias) = match tree {
        UseTree::Path(step) => {
            path.push(step.ident.to_string());
            return leaves(&step.tree, path);
        }
        UseTree::Group(group) => {
            return group
                .items
                .iter()
                .flat_map(|tree| leaves(tree, path.clone()))
                .collect();
        }
        UseTree::Glob(_) => return vec![("*".into(), path)],
        UseTree::Name(leaf) => (&leaf.ident, None),
        UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
    };
    if name != "self" {
        path.push(name.to_string());
    }
    vec![(alias.unwrap_or(path.last().unwrap().clone()), path)]
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Use(import) => {
                for (name, path) in leaves(&import.tree, Vec::new()) {
                    if matches!(import.vis, syn::Visibility::Inherited) {
                        self.uses.push(path.clone());
                    }
                    self.imports.insert(name, path);
                }
            }
            // Tests, which may use anything.
            Item::Mod(_) => {}
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.uses.push(
            path.segments
                .iter()
                .map(|step| step.ident.to_string())
                .collect(),
        );
        visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

struct Modules(BTreeMap<Name, Module>);

impl Modules {
    fn parse(files: impl IntoIterator<Item = (Name, String)>) -> Self {
        let parse = |(name, text): (Name, String)| {
            let mut module = Module::default();
            module.visit_file(&syn::parse_file(&text).unwrap());
            (name, module)
        };
        Self(files.into_iter().map(parse).collect())
    }

    /// The file that defines what a path names, if that is in this crate.
    fn resolve(&self, from: &Name, path: &[String]) -> Option<Name> {
        let mut at = from.clone();
        for (position, step) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(step)].concat();
            match step.as_str() {
                "crate" => at.clear(),
                "super" => at.truncate(at.len() - 1),
                "self" => {}
                _ if self.0.contains_key(&child) && (position + 1 < path.len() || position > 0) => {
                    at = child
                }
                _ => {
                    return match self.0[&at].imports.get(step) {
                        Some(import) if import[0] != *step => {
                            self.resolve(&at, &[import, &path[position + 1..]].concat())
                        }
                        Some(_) => None,
                        None => (position > 0).then_some(at),
                    };
                }
            }
        }
        // A module by itself is only a name. What is used of it has a path of its own.
        None
    }

    /// Each file that depends on itself, with the others of its circle.
    fn circles(&self) -> BTreeSet<Vec<String>> {
        let used = |(name, module): (&Name, &Module)| {
            let targets = module
                .uses
                .iter()
                .filter_map(|path| self.resolve(name, path));
            (
                name.clone(),
                targets.filter(|target| target != name).collect(),
            )
        };
        let mut reach: BTreeMap<Name, BTreeSet<Name>> = self.0.iter().map(used).collect();
        for via in self.0.keys() {
            let onward = reach[via].clone();
            let leading_there = reach.values_mut().filter(|targets| targets.contains(via));
            leading_there.for_each(|targets| targets.extend(onward.clone()));
        }
        let circle_of = |name: &Name| {
            let members = reach[name]
                .iter()
                .filter(|other| reach[*other].contains(name));
            Vec::from_iter(members.map(|member| member.join("::")))
        };
        reach
            .keys()
            .map(circle_of)
            .filter(|circle| !circle.is_empty())
            .collect()
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let read = |file: PathBuf| {
        let relative = file.strip_prefix(source()).unwrap().with_extension("");
        let steps = relative
            .iter()
            .map(|step| step.to_str().unwrap().to_owned());
        let name: Name = steps
            .filter(|step| step != "mod" && step != "lib")
            .collect();
        (name, std::fs::read_to_string(file).unwrap())
    };
    let modules = Modules::parse(files(&source()).into_iter().map(read));
    assert_eq!(modules.circles(), BTreeSet::new());
}

#[test]
fn a_circle_is_found_through_a_re_export_and_a_plain_path() {
    let files = [
        ("", "pub use self::b::B;"),
        ("a", "use super::B; pub struct A(B);"),
        ("b", "use super::a; pub struct B(a::A);"),
        ("c", "use crate::B; struct C(B);"),
    ];
    let named = |(name, text): (&str, &str)| {
        (
            name.split_whitespace().map(String::from).collect(),
            text.into(),
        )
    };
    let circles = Modules::parse(files.map(named)).circles();
    assert_eq!(Vec::from_iter(circles), [["a", "b"]]);
}

#[test]
fn only_the_wasm_adapter_names_its_workarounds() {
    let words = [
        "stand-in",
        "stand_in",
        "local reply",
        "local_reply(",
        "proxy_wasm",
        "late_body",
    ];
    // The settings must name their own.
    let is_outside = |file: &PathBuf| {
        !file.starts_with(source().join("host/wasm")) && !file.starts_with(source().join("config"))
    };
    for file in files(&source()).into_iter().filter(is_outside) {
        let text = std::fs::read_to_string(&file).unwrap().to_lowercase();
        for word in words {
            assert!(!text.contains(word), "{} says {word}", file.display());
        }
    }
}
