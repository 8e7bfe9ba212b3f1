//! The pool of KV pages under a prefix tree.
//!
//! A page holds one token and is itself a node of the tree. So prompts fork at the exact token, nothing is ever
//! split or copied, and a pool of N pages always has room for a prompt of N tokens.

use std::collections::HashMap;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Parent {
    /// The root of the tree with this number. Each tenant has a tree of its own.
    Root(u32),
    Page(u32),
}

impl Parent {
    /// The parent of the page that would follow `path`.
    fn at_end_of(tree: u32, path: &[u32]) -> Self {
        path.last().map_or(Self::Root(tree), |&page| Self::Page(page))
    }
}

/// The way to a page: from its parent, by its token.
type Edge = (Parent, u32);

#[derive(Clone, Copy, Default)]
struct Page {
    /// A free page has none. Nor has a prompt's last token, which is never reused because its logits are wanted. A
    /// prompt that grows gives every token one, unless another page has that already.
    edge: Option<Edge>,
    leases: u32,
    /// Those of the leases whose prompts grow.
    growing_leases: u32,
    /// The page's neighbours in the ring of idle pages, while it is idle.
    older: u32,
    newer: u32,
}

/// A prompt's hold on the pages that it has, and its claim on as many as it still needs.
#[must_use = "a lease goes back through `Cache::release`"]
pub struct Lease {
    tree: u32,
    path: Vec<u32>,
    reserved: usize,
    /// Whether tokens are generated after the prompt. Such a lease lasts for many passes.
    grows: bool,
}

impl Lease {
    /// The pages of the prompt's first tokens.
    pub fn path(&self) -> &[u32] {
        &self.path
    }
}

/// Every page is free, leased, or idle. An idle page is cached and has no lease on it, so it may be evicted.
pub struct Cache {
    /// The entry past the last page is a sentinel, which closes the ring of idle pages. A path is released from its
    /// end, so in that ring a page is newer than all its descendants, and the oldest page is always a leaf.
    pages: Vec<Page>,
    edges: HashMap<Edge, u32>,
    free: Vec<u32>,
    /// The number of pages that have a lease on them.
    leased: usize,
    /// The number of pages that leases have claimed and not yet taken.
    reserved: usize,
    /// The number of pages that growing leases hold or have claimed.
    for_growing: usize,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        let sentinel = capacity as u32;
        Self {
            pages: vec![Page { older: sentinel, newer: sentinel, ..Page::default() }; capacity + 1],
            edges: HashMap::with_capacity(2 * capacity),
            free: (0..sentinel).rev().collect(),
            leased: 0,
            reserved: 0,
            for_growing: 0,
        }
    }

    pub fn capacity(&self) -> usize {
        self.pages.len() - 1
    }

    /// The pages that live prompts hold or have reserved.
    pub fn in_use(&self) -> usize {
        self.leased + self.reserved
    }

    pub fn available(&self) -> usize {
        self.capacity() - self.in_use()
    }

    /// The pages in use that stay so until some generation ends.
    pub fn for_growing(&self) -> usize {
        self.for_growing
    }

    /// How many more those would be with a prompt that grows to `len` tokens.
    pub fn growth(&self, tree: u32, prompt: &[u32], len: usize) -> usize {
        let is_counted = |page: &u32| self.pages[*page as usize].growing_leases > 0;
        len - self.cached_after(tree, &[], prompt).take_while(is_counted).count()
    }

    /// How many of the prompt's first tokens need no computing.
    pub fn cached_len(&self, tree: u32, prompt: &[u32]) -> usize {
        self.cached_after(tree, &[], prompt).count()
    }

    /// Holds the prompt's cached prefix and reserves the rest, if there is room for all of it. The prompt may grow to
    /// `len` tokens.
    pub fn lease(&mut self, tree: u32, prompt: &[u32], len: usize) -> Option<Lease> {
        let path: Vec<u32> = self.cached_after(tree, &[], prompt).collect();
        let already_leased = path.iter().filter(|&&page| self.pages[page as usize].leases > 0).count();
        if len - already_leased > self.available() {
            return None;
        }

        let grows = len > prompt.len();
        self.hold(&path, grows);

        let mut lease = Lease { tree, path, reserved: 0, grows };
        let reserved = len - lease.path.len();
        self.set_reserved(&mut lease, reserved);
        Some(lease)
    }

    /// Extends the lease over what other prompts have added meanwhile.
    pub fn catch_up(&mut self, lease: &mut Lease, prompt: &[u32]) {
        let found: Vec<u32> = self.cached_after(lease.tree, &lease.path, prompt).collect();
        self.hold(&found, lease.grows);
        lease.path.extend(&found);
        self.set_reserved(lease, lease.reserved - found.len());
    }

    /// [Catches up](Self::catch_up), and then extends the lease by at most `limit` new pages. Returns the number of
    /// those, which the caller must write or [`forget`](Self::forget).
    pub fn extend(&mut self, lease: &mut Lease, prompt: &[u32], limit: usize) -> usize {
        self.catch_up(lease, prompt);

        let start = lease.path.len();
        let new_pages = limit.min(prompt.len() - start);
        for (position, &token) in prompt.iter().enumerate().skip(start).take(new_pages) {
            let edge = (Parent::at_end_of(lease.tree, &lease.path), token);
            let is_reusable = if lease.grows { self.can_hang(edge) } else { position + 1 < prompt.len() };
            let page = self.allocate(is_reusable.then_some(edge), lease.grows);
            lease.path.push(page);
        }

        self.leased += new_pages;
        self.set_reserved(lease, lease.reserved - new_pages);
        new_pages
    }

    /// Whether a new page can have this place in the tree. A parent that is not in the tree is freed with its lease.
    fn can_hang(&self, edge: Edge) -> bool {
        let is_in_tree = match edge.0 {
            Parent::Root(_) => true,
            Parent::Page(page) => self.pages[page as usize].edge.is_some(),
        };
        is_in_tree && !self.edges.contains_key(&edge)
    }

    fn set_reserved(&mut self, lease: &mut Lease, pages: usize) {
        self.reserved = self.reserved + pages - lease.reserved;
        if lease.grows {
            self.for_growing = self.for_growing + pages - lease.reserved;
        }
        lease.reserved = pages;
    }

    pub fn release(&mut self, mut lease: Lease) {
        self.set_reserved(&mut lease, 0);

        for &page in lease.path.iter().rev() {
            let entry = &mut self.pages[page as usize];
            if lease.grows {
                entry.growing_leases -= 1;
                self.for_growing -= usize::from(entry.growing_leases == 0);
            }

            entry.leases -= 1;
            if entry.leases > 0 {
                continue;
            }

            self.leased -= 1;
            match entry.edge {
                Some(_) => self.link_as_newest(page),
                None => self.free.push(page),
            }
        }
    }

    /// Frees pages that were never written. No lease may hold them, and their descendants must be among them.
    pub fn forget(&mut self, pages: &[u32]) {
        for &page in pages {
            if self.pages[page as usize].edge.is_some() {
                self.evict(page);
                self.free.push(page);
            }
        }
    }

    /// Forgets everything. No lease may be out.
    pub fn clear(&mut self) {
        assert_eq!(self.in_use(), 0, "the cache was cleared under a lease");
        *self = Self::new(self.capacity());
    }

    /// The cached pages that continue `path` along `prompt`, short of its last token.
    fn cached_after<'a>(&'a self, tree: u32, path: &[u32], prompt: &'a [u32]) -> impl Iterator<Item = u32> + use<'a> {
        let mut parent = Parent::at_end_of(tree, path);
        prompt[path.len()..prompt.len() - 1].iter().map_while(move |&token| {
            let page = *self.edges.get(&(parent, token))?;
            parent = Parent::Page(page);
            Some(page)
        })
    }

    /// Puts one more lease on each of these cached pages.
    fn hold(&mut self, pages: &[u32], grows: bool) {
        for &page in pages {
            if self.pages[page as usize].leases == 0 {
                self.unlink(page);
                self.leased += 1;
            }

            let entry = &mut self.pages[page as usize];
            entry.leases += 1;
            if grows {
                self.for_growing += usize::from(entry.growing_leases == 0);
                entry.growing_leases += 1;
            }
        }
    }

    /// Takes a free page, or else the one that has been idle the longest, and hangs it in the tree at `edge`.
    fn allocate(&mut self, edge: Option<Edge>, grows: bool) -> u32 {
        let page = match self.free.pop() {
            Some(page) => page,
            None => self.evict_oldest(),
        };

        if let Some(edge) = edge {
            self.edges.insert(edge, page);
        }
        self.pages[page as usize] = Page { edge, leases: 1, growing_leases: grows.into(), ..Page::default() };
        self.for_growing += usize::from(grows);
        page
    }

    fn evict_oldest(&mut self) -> u32 {
        let oldest = self.pages[self.sentinel() as usize].newer;
        self.evict(oldest);
        oldest
    }

    fn evict(&mut self, page: u32) {
        let entry = &mut self.pages[page as usize];
        assert_eq!(entry.leases, 0, "a leased page was evicted");

        let edge = entry.edge.take().expect("a reservation leaves a page to evict");
        self.edges.remove(&edge);
        self.unlink(page);
    }

    fn sentinel(&self) -> u32 {
        self.capacity() as u32
    }

    fn link_as_newest(&mut self, page: u32) {
        let sentinel = self.sentinel();
        let newest = self.pages[sentinel as usize].older;

        self.pages[newest as usize].newer = page;
        self.pages[page as usize].older = newest;
        self.pages[page as usize].newer = sentinel;
        self.pages[sentinel as usize].older = page;
    }

    fn unlink(&mut self, page: u32) {
        let Page { older, newer, .. } = self.pages[page as usize];
        self.pages[older as usize].newer = newer;
        self.pages[newer as usize].older = older;
    }

    /// Panics unless free, idle and leased pages make up the pool exactly.
    #[cfg(test)]
    pub fn audit(&self) {
        let pool: Vec<u32> = (0..self.sentinel()).collect();
        let leased: Vec<u32> = pool.iter().copied().filter(|&page| self.pages[page as usize].leases > 0).collect();
        assert_eq!(leased.len(), self.leased);
        assert!(self.for_growing <= self.in_use() && self.in_use() <= self.capacity());

        let ring = std::iter::successors(Some(self.sentinel()), |&page| Some(self.pages[page as usize].newer));
        let idle = ring.skip(1).take(self.pages.len()).take_while(|&page| page != self.sentinel());

        let mut found: Vec<u32> = idle.chain(leased).chain(self.free.iter().copied()).collect();
        found.sort_unstable();
        assert_eq!(found, pool, "a page is lost or used twice");
    }
}
