"""The names that corpora give to their columns. Case, spaces and punctuation do not count in any of them."""

from typing import NamedTuple

# By role, with the likeliest first. Times are not here, since their names are built from parts.
NAMES = {
    "file": """audio_filepath file_name path audio_path file_path wav_path wav_filename audio_filename
        recording_filename audio_file wav_file sound_file wav_name audio_name clip_name relative_path
        begin_path begin_file sources.source wav audio file clip fname recording recording_id recording_name
        file_id wav_id audio_id clip_id utterance_id utt_id utt key __key__ id""",
    "speaker": """speaker_id speaker client_id spk_id spk spkr spkr_id speaker_name spk_name speaker_label
        speaker_code talker talker_id participant_id participant subject_id subject child_id child reader_id
        reader actor_id actor user_id person_id person patient_id student_id informant who speaker_number
        speaker_no speaker_num speaker_idx speaker_index participant_code participant_name participant_number
        subject_code subj subj_id child_code child_name kid_id learner_id learner contributor_id narrator
        interlocutor locuteur hablante speaker_type voice_type speaker_role role tier tier_name""",
    "text": """sentence text transcription transcript normalized_text wrd txt orthographic_text text_tn
        text_normalized normalized_transcription raw_transcription raw_text text_raw text_original
        original_text utterance_text utterance words word annotation""",
    "channel": "channel channel_selector channel_id chan",
    "sex": "gender sex speaker_gender speaker_sex child_sex",
    "age": "age speaker_age child_age age_years",
}
# These name a recording only in some tables. In others they number the rows.
VAGUE_FILE_NAMES = "audio_id clip_id utterance_id utt_id utt key __key__ id"
# These name tiers, of which some may be people and others words or events.
TIER_NAMES = "tier tier_name"
# These name the occasion from which a clip was cut, and so say whose child or whose SPEAKER_00 it has.
OCCASION_NAMES = """family family_id dyad dyad_id session session_id meeting meeting_id conversation
    conversation_id call_id episode episode_id video_id visit visit_id"""

HARMLESS_NAMES = """
    accent accents dialect variant locale language lang lang_id language_id native_language country region
    up_votes down_votes votes is_used clips_count sentence_id sentence_domain reason comment comments
    prompt prompt_id char_per_sec quality_tags split subset subsets set partition dataset corpus domain
    license licence copyright source url link title description notes note category topic genre tags version
    emotion sentiment intent style age_bucket age_group age_range education ethnicity race
    index idx row unnamed_0 segment_id seg_id aid uid uuid md5 sha1 sha256 hash checksum __url__
    chapter chapter_id book book_id session session_id take line_number selection view
    sample_rate sampling_rate samplerate sr fs channels num_channels n_channels channel_ids bit_depth bitrate
    format type codec encoding size file_size filesize wav_filesize filesize_bytes bytes num_speakers
    confidence score probability prob snr wer cer mos dnsmos loudness pitch speaking_rate is_gold_transcript
    low_freq_hz high_freq_hz delta_freq_hz pred_text translation tgt_text src_text tgt_lang src_lang
    phonemes phones phn phonetic_text ipa tokens chars char characters num_words word_count n_words
    date date_iso year created_at updated_at imported_at device microphone task taskname pnc
    source_lang target_lang wav_format wav_opts spk_id_format spk_id_opts wrd_format wrd_opts
    rttm_filepath uem_filepath ctm_filepath text_filepath
    experiment raw_filename annotation_filename recording_device_type package_version child_dob
    noisy_setting discard merged_from syllables addressee
"""

# A column of numbers whose name has one of these words holds no times, unless another word says that it does.
MEASURE_WORDS = """id no num number count index score prob probability conf confidence logprob ratio rate
    rating level label class hz db pitch freq f0 f1 f2 f3 snr wer cer mos votes size age mean std"""

# The name of a time has a word for its role, and may have one of `TIME_PREFIXES` and a word for its unit.
TIME_WORDS = {
    "start": "file_offset onset offset start begin beg tmin xmin t_start t_begin t_beg s_time st_time",
    "end": "end stop finish tmax xmax t_end t_stop e_time en_time",
    "duration": "duration dur length delta",
}
# Names that are a start and an end only beside each other, and if their values are in that order.
SHORT_SPANS = (("t0", "t1"), ("t1", "t2"), ("s", "e"), ("b", "e"), ("st", "et"), ("st", "en"), ("bg", "ed"))
TIME_PREFIXES = "segment seg utterance utt turn speech range audio wav clip word time"
UNIT_WORDS = {
    "seconds": "s sec secs second seconds ss.msec hh:mm:ss.ms",
    "milliseconds": "ms msec msecs millis millisecond milliseconds",
    "samples": "sample samples samp sample_index",
}
# Durations whose names follow no such pattern, with their units. A frame is a sample only to some programs.
OTHER_DURATIONS = {
    "num_samples": "samples",
    "n_samples": "samples",
    "seconds": "seconds",
    "n_frames": "",
    "num_frames": "",
}


class Dialect(NamedTuple):
    """A kind of table in which some usual names mean something else.

    Attributes:
        marks: The names by which it is known, all of which it has.
        meanings: By a column's name: its role, and then any unit. With no role, it is not understood.
        remark: What `inspect` says of it.
    """

    marks: str
    meanings: dict[str, str]
    remark: str = ""


_CHILD_PROJECT_SEGMENTS = {
    "segment_onset": "start milliseconds",
    "segment_offset": "end milliseconds",
    "words": "ignore",  # it counts them
}
DIALECTS = (
    Dialect(
        "client_id reason",
        {"client_id": "ignore"},
        "its client_id is who reported a clip to Common Voice, and not who speaks in it",
    ),
    Dialect("client_id segment", {"segment": "ignore"}),
    Dialect(
        "recording_filename recording_device_type",
        {"child_id": "ignore", "start_time": "ignore", "duration": "duration milliseconds"},
        "in ChildProject's list of recordings, child_id is who wore the recorder, and not who speaks",
    ),
    Dialect("segment_onset raw_filename", _CHILD_PROJECT_SEGMENTS),
    Dialect("segment_onset speaker_type", _CHILD_PROJECT_SEGMENTS),
    Dialect("segment_onset recording_filename", _CHILD_PROJECT_SEGMENTS),
    Dialect(
        "range_onset recording_filename",
        {
            "range_onset": "start milliseconds",
            "range_offset": "end milliseconds",
            "time_seek": "ignore",  # it shifted the times of a raw annotation when that was converted
            "filter": "ignore",
        },
    ),
    Dialect(
        "file_offset_s begin_time_s",
        {"begin_time_s": "", "end_time_s": ""},
        "Raven counts Begin Time through a series of files, so File Offset is taken for the start",
    ),
    Dialect("channel_selector", {"channel_selector": "channel 0"}),
    Dialect("from to", {"from": "start", "to": "end"}),
)
