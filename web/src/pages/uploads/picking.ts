// The files that a person chose or dropped, with their paths within a folder.
export interface Picked {
  file: File;
  path: string;
}

/** What the lab takes in one upload, unless they come as a zip. */
export const MOST_FILES = 600;

export const chosenFiles = (files: FileList | null): Picked[] =>
  [...(files ?? [])].map((file) => ({ file, path: file.webkitRelativePath || file.name }));

async function walk(entry: FileSystemEntry, found: Picked[]): Promise<void> {
  if (entry.isFile) {
    const file = await new Promise<File>((done, fail) => (entry as FileSystemFileEntry).file(done, fail));
    found.push({ file, path: entry.fullPath.slice(1) });
    return;
  }
  const reader = (entry as FileSystemDirectoryEntry).createReader();
  // A folder gives its entries in batches, and an empty one at the end.
  while (found.length <= MOST_FILES) {
    const batch = await new Promise<FileSystemEntry[]>((done, fail) => reader.readEntries(done, fail));
    if (!batch.length) return;
    for (const each of batch) await walk(each, found);
  }
}

export async function droppedFiles(data: DataTransfer): Promise<Picked[]> {
  const entries = [...data.items].flatMap((item) => item.webkitGetAsEntry() ?? []);
  if (!entries.some((entry) => entry.isDirectory)) return chosenFiles(data.files);
  const found: Picked[] = [];
  for (const entry of entries) await walk(entry, found);
  return found;
}
