package vault

// MultiplyExtents has each volume's record count more extents than it has. Making that many takes seconds.
func (v *Vault) MultiplyExtents(factor int64) error {
	return v.housekeep(func(tx *Tx) {
		for key, vol := range volumes.Range(tx, "", "") {
			vol.Extents *= factor
			volumes.Set(tx, key, vol)
		}
	})
}
