package bucket

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/party/paying"
)

const bucketPath = "/bucket"

func pathOf(object int) string { return fmt.Sprintf("%s/%c", bucketPath, 'a'+object) }

// signed sends a request with a signature of version 2, which is the shorter to make.
func (b *Bucket) signed(method, path string, body []byte) paying.Answer {
	date := time.Now().UTC().Format(http.TimeFormat)
	mac := hmac.New(sha1.New, []byte(b.keys.SecretKey))
	fmt.Fprintf(mac, "%s\n\n\n%s\n%s", method, date, path)
	signature := "AWS " + b.keys.AccessKey + ":" + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	return b.Request(method, path, http.Header{"Date": {date}, "Authorization": {signature}}, body)
}

func (b *Bucket) write(r *rand.Rand) {
	b.put(r.IntN(objects), paying.Content(r, 12, 12, 2000, 2000, 40<<10, 100<<10, 200<<10))
	b.Ration(b.load())
}

// mirror writes many objects in a row, so that they share volumes.
func (b *Bucket) mirror(r *rand.Rand) {
	for _, object := range r.Perm(objects)[r.IntN(objects/2):] {
		b.put(object, paying.Content(r, 30<<10, 60<<10, 100<<10))
	}
	b.Ration(b.load())
}

func (b *Bucket) put(object int, data []byte) {
	a := b.signed(http.MethodPut, pathOf(object), data)
	if bytes.Contains(a.Body, []byte("NoSuchBucket")) {
		b.signed(http.MethodPut, bucketPath, nil)
		b.backlog.Changes++
		a = b.signed(http.MethodPut, pathOf(object), data)
	}
	b.backlog.Bytes += int64(len(data))
	b.record(change{object: object, content: etagOf(data)}, a)
	b.Note("s3 put %s, %d bytes, %.7s: %s", pathOf(object), len(data), etagOf(data)[1:], a)
}

func (b *Bucket) remove(r *rand.Rand) { b.delete(r.IntN(objects)) }

// prune mirrors, and then deletes one object after another. Each change gets a seal of its own, and leaves garbage.
func (b *Bucket) prune(r *rand.Rand) {
	b.mirror(r)
	for _, object := range r.Perm(objects)[objects/3:] {
		for b.Wait(2); b.owed > 0; b.Wait(1) {
			b.look()
		}
		b.look()
		b.delete(object)
	}
}

func (b *Bucket) delete(object int) {
	a := b.signed(http.MethodDelete, pathOf(object), nil)
	b.record(change{object: object, content: absent}, a)
	b.Note("s3 delete %s: %s", pathOf(object), a)
	b.Ration(b.load())
}

// record takes even a refusal for a change that may have been made, as one that could not be sealed in time is.
func (b *Bucket) record(c change, a paying.Answer) {
	if a.OK() {
		c.acknowledged = time.Now()
		b.Count("S3 changes", 1)
	}
	b.history.changes = append(b.history.changes, c)
	b.backlog.Changes++
	if a.OK() && b.config.Ack == "network" && c.content != absent {
		b.history.sealUntil(c.acknowledged)
	}
}

func (b *Bucket) read(r *rand.Rand) {
	object := r.IntN(objects)
	a := b.get(object)
	b.Note("s3 get %s: %s", pathOf(object), a)
	if !conclusive(a) && b.Servable(a.Asked) {
		b.Fail(paying.Served, "s3 cannot read %s, though it and its providers are calm: %s", pathOf(object), a)
	}
}

// conclusive reports whether an answer says what an object holds.
func conclusive(a paying.Answer) bool { return a.OK() || a.Status == http.StatusNotFound }

func (b *Bucket) get(object int) paying.Answer {
	a := b.signed(http.MethodGet, pathOf(object), nil)
	b.judge(object, a, etagOf(a.Body))
	return a
}

// judge allows no excuse: a worker that cannot know what an object holds must not say.
func (b *Bucket) judge(object int, a paying.Answer, content etag) {
	if !a.OK() {
		content = absent
	}
	allowed := b.history.allowed(object)
	if conclusive(a) && !b.history.observe(object, content) {
		b.Fail(paying.Served, "s3 says that %s holds %.8s; it must be one of %.8s", pathOf(object), content, allowed)
	}
}

// look asks the worker how far it has sealed. After each of its starts it also asks what every object holds.
func (b *Bucket) look() {
	if b.detour != nil && time.Now().After(b.detour.until) {
		b.endDetour()
	}
	boots := b.Boots
	a := b.Request(http.MethodGet, "/healthz", nil, nil)
	var report backlog
	if a.Status == 0 || json.Unmarshal(a.Body, &report) != nil {
		return
	}
	b.backlog = report
	sealed := a.Asked
	if report.Changes > 0 {
		sealed = sealed.Add(-time.Duration(report.Age+1) * time.Second)
	}
	if b.history.sealUntil(sealed) {
		b.owed = 0
		b.Note("s3 has sealed %d of %d changes", b.history.sealed, len(b.history.changes))
	}
	bound := time.Duration(b.config.SealAge) + b.DealTime()
	if !b.Within(paying.Sealed, float64(b.owed), float64(bound)) {
		b.Fail(paying.Sealed, "s3 has sealed nothing in %s of calm, though it can pay: %s",
			time.Duration(b.owed), a.Body)
	}
	if b.audited != boots && b.audit() {
		b.audited = boots
	}
}

// audit reads only the index, and reports whether every request was answered.
func (b *Bucket) audit() bool {
	for object := range objects {
		a := b.signed(http.MethodHead, pathOf(object), nil)
		if !conclusive(a) {
			return false
		}
		b.judge(object, a, etag(a.Header.Get("ETag")))
	}
	return true
}
