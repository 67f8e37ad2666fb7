//go:build !purego

package msm

func init() { paths = append(paths, newPath("ifma", hasIFMA, newIFMAKernel)) }
