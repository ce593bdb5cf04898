//! Finds which modules of one crate use which, from the paths in its source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::support::files;

/// A path from the crate's root, such as `["outbox", "Reader"]`. The root itself is empty.
type ItemPath = Vec<String>;

#[derive(Default)]
pub(super) struct Imports {
    /// The module of each file.
    modules: BTreeSet<ItemPath>,
    folders: BTreeSet<ItemPath>,
    /// Each module, with a path that it names.
    references: Vec<(ItemPath, ItemPath)>,
    /// What each name in a `use` stands for, so that re-exports can be followed.
    aliases: BTreeMap<ItemPath, ItemPath>,
    /// Which module uses which.
    edges: BTreeSet<(ItemPath, ItemPath)>,
}

impl Imports {
    pub(super) fn of(source: &Path) -> Self {
        let mut imports = Self::default();
        let mut texts = Vec::new();
        for file in files(source) {
            let name = file.strip_prefix(source).unwrap().to_str().unwrap();
            let Some(name) = name.strip_suffix(".rs") else { continue };
            let mut module: ItemPath = name.split('/').map(Into::into).collect();
            if module.pop_if(|last| ["mod", "lib", "main"].contains(&last.as_str())).is_some() {
                imports.folders.insert(module.clone());
            }
            imports.modules.insert(module.clone());
            texts.push((module, fs::read_to_string(&file).unwrap()));
        }
        for (module, text) in texts {
            imports.scan(text.parse().unwrap(), &module);
        }
        imports.edges = imports.find_edges();
        imports
    }

    /// The folders directly in the crate's source.
    pub(super) fn parts(&self) -> BTreeSet<&str> {
        self.folders.iter().filter_map(|folder| folder.first()).map(String::as_str).collect()
    }

    /// Whether one top-level part names anything in another.
    pub(super) fn uses(&self, user: &str, used: &str) -> bool {
        self.edges.contains(&(vec![user.into()], vec![used.into()]))
    }

    /// Each folder that is in a circle, with all that it reaches. A circle is made of the folders
    /// and files in one parent folder, and that parent's own `mod.rs`.
    pub(super) fn folders_in_circles(&self) -> BTreeMap<String, Vec<String>> {
        let mut circles = BTreeMap::new();
        for folder in &self.folders {
            let Some((_, parent)) = folder.split_last() else { continue };
            let is_beside =
                |other: &ItemPath| other.starts_with(parent) && other.len() <= folder.len();
            let mut reached = BTreeSet::new();
            let mut pending = vec![folder];
            while let Some(current) = pending.pop() {
                for (from, to) in &self.edges {
                    if from == current && is_beside(to) && reached.insert(to) {
                        pending.push(to);
                    }
                }
            }
            if reached.contains(folder) {
                let names = reached.iter().map(|module| module.join("::"));
                circles.insert(folder.join("::"), names.collect());
            }
        }
        circles
    }

    /// Each reference, with both ends cut back to where their paths first differ.
    fn find_edges(&self) -> BTreeSet<(ItemPath, ItemPath)> {
        let mut edges = BTreeSet::new();
        for (user, path) in &self.references {
            let user = self.file_of(user);
            let used = self.definition_of(path);
            let shared = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
            if user != used {
                let cut = |module: &[String]| module.iter().take(shared + 1).cloned().collect();
                edges.insert((cut(user), cut(&used)));
            }
        }
        edges
    }

    /// The module of the file that defines an item, after any re-exports.
    fn definition_of(&self, path: &[String]) -> ItemPath {
        let file = self.file_of(path);
        let name = &path[..path.len().min(file.len() + 1)];
        match self.aliases.get(name).filter(|_| name != file) {
            Some(target) => self.definition_of(&[target, &path[name.len()..]].concat()),
            None => file.to_vec(),
        }
    }

    fn file_of<'a>(&self, path: &'a [String]) -> &'a [String] {
        let mut prefixes = (0..=path.len()).rev().map(|length| &path[..length]);
        prefixes.find(|prefix| self.modules.contains(*prefix)).unwrap()
    }

    fn scan(&mut self, tokens: TokenStream, module: &[String]) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        let mut is_use = false;
        while let [first, after @ ..] = rest {
            match (first, after) {
                (TokenTree::Ident(word), [TokenTree::Ident(name), TokenTree::Group(body), ..])
                    if word == "mod" =>
                {
                    self.scan(body.stream(), &[module, &[name.to_string()]].concat());
                    rest = &after[2..];
                }
                // The path in `pub(in path)` is not an import.
                (TokenTree::Ident(word), [TokenTree::Group(_), ..]) if word == "pub" => {
                    rest = &after[1..]
                }
                (TokenTree::Ident(_), _) if after_colons(after).is_some() => {
                    for path in read_paths(&mut rest) {
                        self.add(module, &path, is_use);
                    }
                }
                (TokenTree::Group(group), _) => {
                    self.scan(group.stream(), module);
                    rest = after;
                }
                _ => rest = after,
            }
            is_use = matches!(first, TokenTree::Ident(word) if word == "use");
        }
    }

    /// Notes a path as `module` writes it. Paths into other crates are ignored.
    fn add(&mut self, module: &[String], written: &[String], is_use: bool) {
        let is_child = self.modules.contains(&[module, &written[..1]].concat());
        if !is_child && !["crate", "super", "self"].contains(&written[0].as_str()) {
            return;
        }
        let mut path = module.to_vec();
        for segment in written {
            match segment.as_str() {
                "crate" => path.clear(),
                "super" => path.truncate(path.len() - 1),
                "self" => {}
                _ => path.push(segment.clone()),
            }
        }
        if is_use && let Some(name) = path.last() {
            self.aliases.insert([module, std::slice::from_ref(name)].concat(), path.clone());
        }
        self.references.push((module.to_vec(), path));
    }
}

/// Reads `a::b`, or `a::{b, c::d}` as several paths, from the start of `tokens`.
fn read_paths(tokens: &mut &[TokenTree]) -> Vec<ItemPath> {
    match *tokens {
        [TokenTree::Ident(name), after @ ..] => {
            let more = after_colons(after);
            *tokens = more.unwrap_or(after);
            let tails = if more.is_some() { read_paths(tokens) } else { vec![Vec::new()] };
            tails.into_iter().map(|tail| [vec![name.to_string()], tail].concat()).collect()
        }
        [TokenTree::Group(group), after @ ..] if group.delimiter() == Delimiter::Brace => {
            *tokens = after;
            let list: Vec<_> = group.stream().into_iter().collect();
            let items = list.split(|token| is_punctuation(token, ','));
            items
                .filter(|item| !item.is_empty())
                .flat_map(|mut item| read_paths(&mut item))
                .collect()
        }
        _ => vec![Vec::new()],
    }
}

fn after_colons(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    let (colons, rest) = tokens.split_at_checked(2)?;
    colons.iter().all(|token| is_punctuation(token, ':')).then_some(rest)
}

fn is_punctuation(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punctuation) if punctuation.as_char() == character)
}
