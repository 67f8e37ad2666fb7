package pack

// Stats describes a store. Sizes are in bytes.
type Stats struct {
	Version int `json:"version"`
	// Generation counts the switches of the control file.
	Generation int64    `json:"generation"`
	Head       CommitID `json:"head"`
	// Oldest is the earliest commit that At accepts.
	Oldest CommitID `json:"oldest"`
	// Repaired is the commit that last repaired the map, or zero.
	Repaired CommitID `json:"repaired"`
	Objects  int64    `json:"objects"`
	// LiveBytes are the values and map nodes that Head reaches, with their framing.
	LiveBytes int64 `json:"live_bytes"`
	// DeadBytes are all other records in the store's folder.
	DeadBytes int64 `json:"dead_bytes"`
	// DiskBytes are the chunks in the store's folder, without the reserve.
	DiskBytes int64 `json:"disk_bytes"`
	// ReserveBytes are what the store sets aside for a full disk.
	ReserveBytes int64 `json:"reserve_bytes"`
	ChunkSize    int64 `json:"chunk_size"`
	Chunks       int   `json:"chunks"`
	// DenseChunks are those among Chunks that collection wrote.
	DenseChunks int `json:"dense_chunks"`
	// ArchiveDir is empty in rolling mode.
	ArchiveDir    string `json:"archive_dir"`
	ArchiveChunks int    `json:"archive_chunks"`
	ArchiveBytes  int64  `json:"archive_bytes"`
}

// Stat describes the store from its control file and latest commit alone.
func (s *Store) Stat() (Stats, error) {
	st, err := s.latest()
	if err != nil {
		return Stats{}, err
	}
	stats := Stats{
		Version: formatVersion, Generation: st.generation,
		Head: st.head.id, Oldest: st.oldest, Repaired: st.head.repaired,
		Objects: st.head.objects, LiveBytes: st.head.live,
		ChunkSize: st.chunkSize, Chunks: len(st.chunks),
		ArchiveDir: st.archiveDir, ArchiveChunks: len(st.archive),
	}
	if st.head.id > 0 {
		stats.ReserveBytes = reserveFor(st, 0)
	}
	var records int64
	for _, c := range st.listed() {
		records += c.size
		stats.DiskBytes += c.fileSize()
		if c.form == formDense {
			stats.DenseChunks++
		}
	}
	stats.DeadBytes = max(0, records-st.head.live)
	for _, c := range st.archive {
		stats.ArchiveBytes += c.fileSize()
	}
	return stats, nil
}
