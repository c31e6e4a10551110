"""Writes test/fixtures/data: small tokenizers, images and arrays, and what transformers makes of them.

Needs transformers 5, Pillow, numpy and safetensors.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import tokenizers
import transformers
from PIL import Image, ImageOps
from safetensors.numpy import save_file

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/data"
TEXTS = [
    "The film isn't good, but it's unforgettable!",
    "Café “naïve” – 12,345.6 € ΟΔΟΣ οδοσ  twice\tspaced",
    "中文𠀀𠀁 and an emoji 🙂 [SEP] <mask> <|endoftext|> end",
    "good",
]
PAIRS = [(TEXTS[0], TEXTS[1]), (TEXTS[1], TEXTS[3]), (TEXTS[3], TEXTS[0]), (TEXTS[0], TEXTS[0])]
WORDS = ["The", "unforgettably", "good", "cafés", "isn't", "."]


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, ensure_ascii=False), encoding="utf-8")


def tokenizer_cases():
    """Each is saved as a bare vocabulary and as a tokenizer.json."""
    word_piece = tokenizers.BertWordPieceTokenizer(lowercase=False)
    word_piece.train_from_iterator(TEXTS[:2] + [TEXTS[0].lower()], vocab_size=130, min_frequency=1)
    byte_pairs = tokenizers.ByteLevelBPETokenizer()
    special = ["<s>", "<pad>", "</s>", "<unk>", "<mask>", "<|endoftext|>"]
    byte_pairs.train_from_iterator(TEXTS[:2], vocab_size=310, min_frequency=1, special_tokens=special)
    cases = {}
    for name, trained, settings in [
        ("uncased", word_piece, {"tokenizer_class": "BertTokenizer"}),
        ("cased", word_piece, {"tokenizer_class": "BertTokenizer", "do_lower_case": False}),
        ("gpt2", byte_pairs, {"tokenizer_class": "GPT2Tokenizer"}),
        ("roberta", byte_pairs, {"tokenizer_class": "RobertaTokenizer"}),
        ("qwen", byte_pairs, {"tokenizer_class": "Qwen2Tokenizer"}),
    ]:
        folder = OUT / "vocabularies" / name
        write_json(folder / "tokenizer_config.json", settings)
        trained.save_model(str(folder))
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        write_json(OUT / "tokenizers" / name / "tokenizer.json", json.loads(tokenizer.backend_tokenizer.to_str()))
        pairs = tokenizer(*map(list, zip(*PAIRS)), truncation=True, max_length=16, return_token_type_ids=True)
        words = tokenizer([" " + word for word in WORDS], is_split_into_words=True)
        cases[name] = {
            "ids": tokenizer(TEXTS)["input_ids"],
            "truncated": tokenizer(TEXTS, truncation=True, max_length=7)["input_ids"],
            "pairIds": pairs["input_ids"],
            "pairTypes": pairs["token_type_ids"],
            "wordIds": words["input_ids"],
            "wordOfToken": words.word_ids(),
        }
    return {"texts": TEXTS, "pairs": PAIRS, "words": WORDS, "cases": cases}


def write_images():
    folder = OUT / "images"
    folder.mkdir()
    noise = np.random.default_rng(0).integers(0, 256, (31, 45, 4), dtype=np.uint8)
    rgba = Image.fromarray(noise)
    rgb = rgba.convert("RGB")
    rgb.save(folder / "colour.jpg", quality=90)
    rgb.save(folder / "progressive.jpg", progressive=True, subsampling=0)
    rgb.convert("L").save(folder / "grey.jpg")
    exif = Image.Exif()
    exif[0x0112] = 6
    rgb.save(folder / "turned.jpg", exif=exif)
    rgb.transpose(Image.Transpose.TRANSPOSE).save(folder / "tall.png")
    rgb.crop((0, 0, 5, 7)).save(folder / "small.png")
    rgba.save(folder / "alpha.png")
    rgba.convert("LA").save(folder / "grey-alpha.png")
    rgb.convert("1").save(folder / "one-bit.png")
    rgb.quantize(200).save(folder / "palette.png", transparency=3)
    rgb.quantize(13).save(folder / "palette-four-bit.png", bits=4)
    Image.fromarray(noise.view(np.uint16)[..., 0].copy()).save(folder / "sixteen-bit.png")
    rgb.convert("CMYK").save(OUT / "cmyk.jpg")
    return [opened(path) for path in sorted(folder.iterdir())]


def opened(path):
    image = ImageOps.exif_transpose(Image.open(path))
    if image.mode == "I;16":  # Pillow would clip these to white.
        image = Image.fromarray((np.array(image) >> 8).astype(np.uint8))
    # Through an array, which forgets a palette's transparency as convert forgets alpha.
    return Image.fromarray(np.array(image.convert("RGB")))


def pixel_cases(images):
    processors = {
        "vit": {"image_processor_type": "ViTImageProcessor", "size": {"height": 8, "width": 10}},
        "lanczos": {"image_processor_type": "ViTImageProcessor", "size": 8, "resample": 1},
        "nearest": {"image_processor_type": "ViTImageProcessor", "size": 8, "resample": 0},
        "convnext": {"image_processor_type": "ConvNextImageProcessor", "size": 8},
        "clip": {"image_processor_type": "CLIPImageProcessor", "size": 8, "crop_size": 8},
        "mobilenet": {"image_processor_type": "MobileNetV2ImageProcessor", "size": {"shortest_edge": 11}, "crop_size": 8},
    }
    pixels = {}
    for name, settings in processors.items():
        folder = OUT / "preprocessors" / name
        write_json(folder / "preprocessor_config.json", settings)
        processor = getattr(transformers, settings["image_processor_type"] + "Pil").from_pretrained(folder)
        pixels[name] = np.stack(processor(images)["pixel_values"]).astype(np.float32)
    pixels["timm"] = np.stack([as_timm(image, 8, 0.7) for image in images])
    grey = [np.array(image.convert("L").resize((6, 6), Image.BILINEAR)) for image in images]
    pixels["grey"] = np.stack(grey).astype(np.float32) / 255
    return pixels


def as_timm(image, side, crop_pct):
    """timm's evaluation transform, done with Pillow: mean 0.5 and std 0.25."""
    shorter = int(side / crop_pct)
    image = image.resize([int(shorter * length / min(image.size)) for length in image.size], Image.BICUBIC)
    left, top = (round((length - side) / 2) for length in image.size)
    values = np.array(image.crop((left, top, left + side, top + side)), dtype=np.float32)
    return np.ascontiguousarray((values.transpose(2, 0, 1) / 255 - 0.5) / 0.25)


def write_arrays():
    x, label = np.arange(24).reshape(4, 2, 3) / 4, np.array([2, 0, 1, 1])
    np.savez(OUT / "plain.npz", x=x.astype(np.float32), label=label)
    np.savez_compressed(OUT / "compressed.npz", x=x.astype(np.float16), label=label.astype(np.uint8)[:, None])
    np.savez(OUT / "fortran.npz", x=np.asfortranarray(x), label=label.astype(np.float32))
    np.savez(OUT / "big-endian.npz", x=x.astype(">f4"), label=label.astype(">i4"))
    np.savez(OUT / "pickled.npz", x=x.astype(object))
    save_file({"x": x.astype(np.float16), "label": label}, OUT / "arrays.safetensors")


shutil.rmtree(OUT, ignore_errors=True)
write_json(OUT / "tokens.json", tokenizer_cases())
save_file({name: np.ascontiguousarray(values) for name, values in pixel_cases(write_images()).items()}, OUT / "pixels.safetensors")
write_arrays()
