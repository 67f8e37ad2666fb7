package disk

import "golang.org/x/sys/unix"

// withLegacyCalls adds, as unsupported, the older calls on paths that package os no longer makes.
func withLegacyCalls(table [512]call) [512]call {
	for trap, name := range map[int]string{
		unix.SYS_ACCESS: "access", unix.SYS_CHMOD: "chmod", unix.SYS_CHOWN: "chown", unix.SYS_CREAT: "creat",
		unix.SYS_LCHOWN: "lchown", unix.SYS_LSTAT: "lstat", unix.SYS_MKDIR: "mkdir", unix.SYS_MKNOD: "mknod",
		unix.SYS_OPEN: "open", unix.SYS_READLINK: "readlink", unix.SYS_RMDIR: "rmdir", unix.SYS_STAT: "stat",
		unix.SYS_UNLINK: "unlink", unix.SYS_UTIME: "utime", unix.SYS_UTIMES: "utimes",
	} {
		table[trap] = call{name: name, kinds: "p"}
	}
	table[unix.SYS_FUTIMESAT] = call{name: "futimesat", kinds: "fp"}
	table[unix.SYS_LINK] = call{name: "link", kinds: "pp"}
	table[unix.SYS_RENAME] = call{name: "rename", kinds: "pp"}
	table[unix.SYS_SYMLINK] = call{name: "symlink", kinds: "tp"}
	return table
}
