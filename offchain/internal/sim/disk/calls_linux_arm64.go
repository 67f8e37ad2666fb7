package disk

// withLegacyCalls adds nothing, as arm64 has only the calls that end in "at".
func withLegacyCalls(table [512]call) [512]call { return table }
