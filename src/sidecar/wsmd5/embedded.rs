//! A bounded map from names to small rows, in a crash-safe file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, anyhow, bail};
use redb::backends::InMemoryBackend;
use redb::{
    Database, DatabaseError, ReadableTable, ReadableTableMetadata, StorageError, TableDefinition,
};

use crate::dedup::Name;

/// The format's version is in the file's name, so another version starts afresh beside it.
const FILE: &str = "digests-v1.redb";
const CACHE_BYTES: usize = 16 << 20;
/// Each row, after the number of the write that made it.
const ROWS: TableDefinition<[u8; 16], (u64, &[u8])> = TableDefinition::new("rows");
const WRITES: TableDefinition<u64, [u8; 16]> = TableDefinition::new("writes");

/// In a redb file, or in memory. Calls block.
pub struct Embedded {
    file: Option<PathBuf>,
    /// Empty after an error: redb refuses all work until it has been opened again.
    database: RwLock<Option<Database>>,
    max_rows: u64,
    unflushed: AtomicBool,
}

impl Embedded {
    pub fn open(directory: Option<&Path>, max_rows: u64) -> anyhow::Result<Self> {
        directory
            .map(std::fs::create_dir_all)
            .transpose()
            .context("cannot create data_dir")?;
        let file = directory.map(|directory| directory.join(FILE));
        Ok(Self {
            database: RwLock::new(Some(connect(file.as_deref())?)),
            file,
            max_rows,
            unflushed: AtomicBool::new(false),
        })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let outcome = match self.database.read().as_deref() {
            Ok(Some(database)) => work(database),
            _ => Err(anyhow!("the digest table is closed")),
        };
        if outcome.is_err()
            && let Ok(mut database) = self.database.write()
        {
            // The old handle must let go of the file first.
            *database = None;
            *database = connect(self.file.as_deref()).ok();
        }
        outcome
    }
}

fn connect(file: Option<&Path>) -> anyhow::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    let Some(file) = file else {
        return with_tables(builder.create_with_backend(InMemoryBackend::new())?);
    };
    // redb panics on some kinds of damage.
    let attempt = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let mut database = builder.create(file)?;
        database.check_integrity().map(|_| database)
    }));
    let database = match attempt {
        Ok(Ok(database)) => database,
        Ok(Err(error)) if !is_damage(&error) => bail!("cannot open {}: {error}", file.display()),
        _ => {
            tracing::warn!(file = %file.display(), "the digest table is damaged; starting a new one");
            std::fs::remove_file(file)?;
            builder.create(file)?
        }
    };
    with_tables(database).with_context(|| format!("cannot write to {}", file.display()))
}

fn is_damage(error: &DatabaseError) -> bool {
    match error {
        DatabaseError::Storage(StorageError::Io(error)) => {
            [ErrorKind::InvalidData, ErrorKind::UnexpectedEof].contains(&error.kind())
        }
        DatabaseError::Storage(StorageError::Corrupted(_)) | DatabaseError::UpgradeRequired(_) => {
            true
        }
        _ => false,
    }
}

fn with_tables(database: Database) -> anyhow::Result<Database> {
    let transaction = database.begin_write()?;
    transaction.open_table(ROWS)?;
    transaction.open_table(WRITES)?;
    transaction.commit()?;
    Ok(database)
}

impl Embedded {
    pub fn get(&self, name: Name) -> anyhow::Result<Option<Vec<u8>>> {
        self.with(|database| {
            let row = database.begin_read()?.open_table(ROWS)?.get(name.0)?;
            Ok(row.map(|row| row.value().1.to_vec()))
        })
    }

    /// Writes all of the rows or none. They are sure to survive a crash only after a flush.
    pub fn put(&self, new_rows: &[(Name, Vec<u8>)]) -> anyhow::Result<()> {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(redb::Durability::None);
            let mut rows = transaction.open_table(ROWS)?;
            let mut writes = transaction.open_table(WRITES)?;
            let last = writes.last()?.map_or(0, |(number, _)| number.value());
            for (number, (name, row)) in (last + 1..).zip(new_rows) {
                if let Some(replaced) = rows.insert(name.0, (number, row.as_slice()))? {
                    writes.remove(replaced.value().0)?;
                }
                writes.insert(number, name.0)?;
            }
            for _ in self.max_rows..rows.len()? {
                if let Some((_, oldest)) = writes.pop_first()? {
                    rows.remove(oldest.value())?;
                }
            }
            drop((rows, writes));
            self.unflushed.store(true, Ordering::SeqCst);
            Ok(transaction.commit()?)
        })
    }

    pub fn flush(&self) -> anyhow::Result<()> {
        self.with(|database| {
            // Holding the write lock first, a caller cannot return while another's flush of its
            // rows is still under way.
            let transaction = database.begin_write()?;
            if self.unflushed.swap(false, Ordering::SeqCst) {
                transaction.commit()?;
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(number: u32) -> Name {
        Name::of(&[&number.to_le_bytes()])
    }

    #[test]
    fn the_rows_written_longest_ago_are_forgotten_first() {
        let table = Embedded::open(None, 3).unwrap();
        for number in [1, 2, 3, 1, 4] {
            table.put(&[(name(number), vec![number as u8])]).unwrap();
        }
        let kept = [1, 2, 3, 4].map(|number| table.get(name(number)).unwrap());
        assert_eq!(kept, [Some(vec![1]), None, Some(vec![3]), Some(vec![4])]);
    }

    #[test]
    fn the_file_stops_growing_at_the_bound() {
        let directory = tempfile::tempdir().unwrap();
        let table = Embedded::open(Some(directory.path()), 20).unwrap();
        let size_after = |rounds: std::ops::Range<u32>| {
            for round in rounds {
                let rows = (0..10).map(|row| (name(round * 10 + row), vec![0; 8000]));
                table.put(&rows.collect::<Vec<_>>()).unwrap();
                table.flush().unwrap();
            }
            directory.path().join(FILE).metadata().unwrap().len()
        };
        let early = size_after(0..10);
        assert!(size_after(10..100) <= 2 * early);
    }

    #[test]
    fn a_copy_taken_without_closing_holds_what_was_flushed() {
        let [live, crashed] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let table = Embedded::open(Some(live.path()), 10).unwrap();
        table.put(&[(name(1), vec![1])]).unwrap();
        table.flush().unwrap();
        table.put(&[(name(2), vec![2])]).unwrap();
        std::fs::copy(live.path().join(FILE), crashed.path().join(FILE)).unwrap();
        let recovered = Embedded::open(Some(crashed.path()), 10).unwrap();
        assert_eq!(recovered.get(name(1)).unwrap(), Some(vec![1]));
    }

    #[test]
    fn a_damaged_file_is_replaced_and_one_in_use_is_not() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join(FILE);
        let open = || Embedded::open(Some(directory.path()), 10);
        drop(open().unwrap());
        let whole = std::fs::read(&file).unwrap();
        let scrambled = [&whole[..4096], &vec![0x55; whole.len() - 4096]].concat();
        for damaged in [
            &b"not a database"[..],
            &whole[..whole.len() / 2],
            &scrambled,
        ] {
            std::fs::write(&file, damaged).unwrap();
            open().unwrap().put(&[(name(1), vec![1])]).unwrap();
        }
        let _in_use = open().unwrap();
        assert!(open().err().unwrap().to_string().contains("already open"));
    }
}
